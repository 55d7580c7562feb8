import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from poet_hpc.cli.starters import examples
from tests.support import ROOT, run, wait_for
from tests.warm import WarmServer, warm_server

LOCAL_SLURM = ROOT / "tools" / "local_slurm.sh"


@dataclass
class Cluster:
    home: Path
    warm: WarmServer
    folder: Path  # where jobs are submitted from

    def run(self, *command, status=0, **variables):
        """On a site that passes no environment to its jobs."""
        environment = os.environ | {"SBATCH_EXPORT": "NONE"} | variables
        return run(LOCAL_SLURM, "run", self.home, *command, cwd=self.folder, env=environment, status=status)

    def site(self, *lines):
        """Add to site.sh, for this test."""
        with (self.folder / "slurm" / "site.sh").open("a") as site:
            site.writelines(f"{line}\n" for line in lines)

    def stand_in_for_python(self, in_ranks=":", patches=None):
        """Ranks first run the bash `in_ranks`. Then they and the scripts run their command warm, with `patches`."""
        self.warm.write_python(self.folder / "bin", in_ranks, patches)
        self.site(f"PATH='{self.folder / 'bin'}':$PATH")

    def sbatch(self, *arguments):
        return self.run("sbatch", "--parsable", *arguments).strip()

    def facts(self, job):
        return dict(word.split("=", 1) for word in self.run("scontrol", "show", "job", job).split() if "=" in word)

    def wait(self, job, state="COMPLETED"):
        """The job's log, once it has ended in `state`."""
        ended = wait_for(lambda: {self.facts(job)["JobState"]} & {"COMPLETED", "FAILED", "CANCELLED"}, pause=0.4)
        log = "".join(path.read_text() for path in self.folder.glob(f"*-{job}.out"))
        assert ended == {state}, log
        return log


def why_not():
    if missing := [tool for tool in ("slurmctld", "slurmd", "munged", "ip") if not shutil.which(tool)]:
        return f"a local Slurm needs {', '.join(missing)} (Debian: slurm-wlm munge iproute2)"
    if os.geteuid() or subprocess.run(["unshare", "--net", "true"], check=False).returncode:
        return "a local Slurm needs root, and the right to make a network namespace"
    return None


@pytest.fixture(scope="session")
def local_slurm():
    if reason := why_not():
        (pytest.fail if os.environ.get("POET_HPC_REQUIRE_SLURM") else pytest.skip)(reason)
    with tempfile.TemporaryDirectory() as short:  # socket paths are limited in length
        Path(short).chmod(0o755)  # for the user who is not root
        home = Path(short) / "slurm"
        try:
            subprocess.run([LOCAL_SLURM, "start", home], check=True)
            with warm_server((home / "controller.pid").read_text().strip()) as warm:
                yield home, warm
        finally:
            subprocess.run([LOCAL_SLURM, "stop", home], check=False)


@pytest.fixture
def cluster(local_slurm, tmp_path):
    cluster = Cluster(*local_slurm, tmp_path / "my cluster work")
    examples(cluster.folder)
    cluster.site(f"export PYTHONPATH='{ROOT}' OMP_NUM_THREADS=1 WANDB_MODE=offline WANDB_ERROR_REPORTING=false")
    yield cluster
    cluster.run("scancel", "--user=root")  # this Slurm is the tests' own
