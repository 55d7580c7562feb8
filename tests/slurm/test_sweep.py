"""The example sweep, with W&B's own agent starting the trials. Only the server that deals them out is missing."""

import shutil
import subprocess
import sys

import yaml

from tests.slurm.conftest import LOCAL_SLURM
from tests.stand_ins import UNDRAWN
from tests.support import finish, history, start, wait_for
from tests.training.wandb_logs import records, rows

AGENT = """
import os, sys, yaml
from wandb.wandb_agent import Agent

sweep = yaml.safe_load(open("slurm/sweep.yaml"))
os.environ |= {"WANDB_SWEEP_ID": "sweep", "WANDB_PROJECT": "swept", "SBATCH_EXPORT": "NONE"}
agent = Agent(api=None, queue=None)
agent._sweep_command = sweep["command"]
for trial, rate in [("first", 0.01), ("second", 5e-05)]:
    values = dict(zip(sweep["parameters"], [rate, 8], strict=True))
    arguments = {key: {"value": value} for key, value in values.items()}
    agent._command_run({"run_id": trial, "program": sweep["program"], "args": arguments})
if sys.argv[1:]:
    input()
    agent._command_stop({"run_id": "first"})
print("statuses", [process.wait() for process in agent._run_processes.values()])
"""


def start_agent(cluster, *arguments, **options):
    command = [LOCAL_SLURM, "run", cluster.home, sys.executable, "-c", AGENT, *arguments]
    return start(*command, cwd=cluster.folder, **options)


def test_two_trials_run_side_by_side_pack_once_and_keep_apart(cluster, project):
    settings = yaml.safe_load(project.config.read_text())
    settings["data"]["shards"] = "new shards"
    settings |= {"wandb": {}, "train": {"epochs": 1, "members": 2}}
    (cluster.folder / "my.yaml").write_text(yaml.safe_dump(settings))
    # Each trial waits until both have begun, so they end only if they run at once.
    meet = "touch $WANDB_RUN_ID.began; until [[ -e first.began && -e second.began ]]; do sleep 0.1; done"
    cluster.stand_in_for_python(meet, UNDRAWN)
    assert "statuses [0, 0]" in finish(start_agent(cluster))

    logs = "".join(path.read_text() for path in cluster.folder.glob("poet-trial-*.out"))
    assert logs.count("Packed 27 training") == 1
    for trial, rate in (("first", 0.01), ("second", 5e-05)):
        folder = cluster.folder / "work/run/trials" / trial
        assert history(folder)[0]["train/learning_rate"] == rate
        (run, *_) = records(folder, "run")
        assert (run["run_id"], run["sweep_id"], run["project"]) == (trial, "sweep", "swept")
        assert rows(folder, "valid/acrps")


def test_a_trial_that_the_agent_stops_leaves_the_queue(cluster, project):
    shutil.copy(project.config, cluster.folder / "my.yaml")
    cluster.site("POET_GPU_FLAGS=(--hold)")
    cluster.stand_in_for_python()
    agent = start_agent(cluster, "stop", stdin=subprocess.PIPE)

    def queued():
        return sorted(cluster.run("squeue", "--noheader", "--format=%j").split())

    wait_for(lambda: queued() == ["poet-trial-first", "poet-trial-second"], agent, pause=0.5)
    agent.stdin.write("\n")
    agent.stdin.flush()
    wait_for(lambda: queued() == ["poet-trial-second"], agent, pause=0.5)
    cluster.run("scancel", "--name=poet-trial-second")
    assert "statuses [143, " in finish(agent)
