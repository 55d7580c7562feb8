"""The selftest passes on a sound allocation, and names each fault that is planted, with its remedy."""

import fcntl
import os
from unittest import mock

import xarray as xr

from poet_hpc.inference import predict
from poet_hpc.parallel.mpi import ALONE
from poet_hpc.parallel.world import World
from tests.stand_ins import poet
from tests.training.forked import Forked, as_ranks, finish_all


def verdicts(report):
    lines = [line for line in report.read_text().splitlines() if line.startswith(("ok ", "FAILED "))]
    return {name: (line.startswith("ok"), text) for line in lines for name, text in [line[8:].split(": ", 1)]}


def failures(report):
    return {name: text for name, (passed, text) in verdicts(report).items() if not passed}


def test_it_passes_on_two_nodes_and_leaves_only_its_report(cluster):
    cluster.stand_in_for_python()
    job = cluster.sbatch("--nodes=2", "slurm/selftest.sh")
    log = cluster.wait(job)
    report = cluster.folder / f"poet-selftest-{job}.txt"
    assert "2 rank(s) on 2 node(s), started by srun" in log
    assert "Warning" not in log
    assert "error" not in log
    assert report.read_text().endswith("all is well\n")
    gradients = {
        f"{kind} gradient in {precision}" for kind in ("trajectory", "ensemble") for precision in ("fp32", "bf16")
    }
    predictions = {"trajectory prediction", "context prediction"}
    assert "100 members of rain on 2 rank(s)" in verdicts(report)["context prediction"][1]
    assert {"collectives", "renames", "locks", "W&B", "training", "MPI", *gradients, *predictions} <= verdicts(
        report
    ).keys()
    assert {path.suffix for path in cluster.folder.iterdir() if path.suffix} == {".out", ".txt"}
    assert not list(cluster.folder.glob(".*"))


def test_it_names_idle_gpus_a_wrong_mpi_type_and_a_folder_that_nodes_do_not_share(cluster):
    (cluster.folder / "second node").mkdir()
    cluster.site("POET_SRUN_MPI=none")
    local_disk = '[[ $SLURM_NODEID == 0 ]] || cd "second node"'  # its own folder, under the same relative name
    cluster.stand_in_for_python(local_disk, {"poet_hpc.workflows.selftest.cluster.SECONDS_TO_APPEAR": 0})
    job = cluster.sbatch("--nodes=2", "--gpus-per-node=1", "slurm/selftest.sh", "--out", "report.txt")
    assert cluster.wait(job, "FAILED").count("The selftest failed: devices, work folder, MPI.") == 1
    failed = failures(cluster.folder / "report.txt")
    assert "Slurm gave GPUs on n1, n2" in failed["devices"]
    assert "Install the build of torch" in failed["devices"]
    assert failed["work folder"].startswith("On n2, what the first rank wrote")
    assert "POET_SRUN_MPI" in failed["MPI"]


def predict_with_members_out_of_order(model, forecasts, out, team=ALONE, **options):
    predict(model, forecasts, out, team=team, **options)
    if team.size > 1 and team.rank == 0:
        xr.load_dataset(out).roll(member=1).to_netcdf(out)


def selftest_with_planted_faults():
    """Locks that are local to a node, and a network that delivers wrong numbers."""
    mock.patch("poet_hpc.workflows.selftest.job.predict", predict_with_members_out_of_order).start()
    mock.patch("poet_hpc.workflows.selftest.job.PREDICTED_KINDS", ["trajectory"]).start()
    gather = World.ensembles
    mock.patch.object(fcntl, "lockf").start()
    mock.patch.object(World, "ensembles", lambda self, *rest: gather(self, *rest).roll(self.size - 1, -1)).start()
    quick = {"poet_hpc.workflows.selftest.job.TRAINED_KINDS": ["trajectory"], "poet_hpc.cli.messages.TURN_SECONDS": 0}
    mock.patch("poet_hpc.workflows.selftest.job.SmallJob.check_training", return_value="left out").start()
    mock.patch("poet_hpc.workflows.selftest.command.describe_wandb", return_value="left out").start()
    poet("selftest", patches=quick)


def test_it_names_locks_that_do_not_hold_a_wrong_gradient_and_a_wrong_prediction(tmp_path):
    one_node = [environment | {"GROUP_RANK": "0"} for environment in as_ranks(2, per_node=1)]
    finish_all([Forked(selftest_with_planted_faults, env=each, cwd=tmp_path) for each in one_node], status=2)
    failed = failures(tmp_path / "poet-selftest.txt")
    assert list(failed) == [
        "locks",
        "trajectory gradient in fp32",
        "trajectory gradient in bf16",
        "trajectory prediction",
    ]
    assert failed["locks"].startswith("On n1, a lock that another rank holds was granted")
    assert "please report it" in failed["trajectory gradient in fp32"]


def die(_):
    os._exit(9)


def test_a_crash_leaves_a_report_that_names_the_check_and_a_remedy(tmp_path):
    crash = {"poet_hpc.workflows.selftest.cluster.check_collectives": die}
    finish_all([Forked(poet, "selftest", cwd=tmp_path, patches=crash)], status=9)
    assert "NCCL_SOCKET_IFNAME" in failures(tmp_path / "poet-selftest.txt")["collectives"]
