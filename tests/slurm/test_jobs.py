"""The job scripts on a real two-node Slurm, under SBATCH_EXPORT=NONE, from a folder whose name has spaces."""

import json
import os
import re
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

from poet_hpc import load_model
from tests.stand_ins import ONE_BASELINE, UNDRAWN, poet
from tests.support import ROOT, assert_same_run, run, saved_step, wait_for
from tests.training.forked import finish_all, start_ranks

LONG = ("train.epochs=3", "train.members=3")


def test_the_scripts_pass_shellcheck():
    scripts = [*ROOT.glob("slurm/*.sh"), *ROOT.glob("launch/*.sh"), *ROOT.glob("tools/*.sh"), ROOT / ".ci" / "run"]
    assert run("shellcheck", "--external-sources", *scripts, cwd=ROOT) == ""


def test_a_bare_job_finds_its_config_and_flags_packs_trains_and_is_requeued(cluster, project):
    shutil.copy(project.config, cluster.folder / "my.yaml")
    cluster.site("POET_GPU_FLAGS=(--nodes=2 --gpus-per-node=1 --cpus-per-gpu=2)")
    cluster.stand_in_for_python(
        f'[[ -n $SLURM_RESTART_COUNT ]] || exec {sys.executable} "$@"'
    )  # the first start is cold
    folder = cluster.folder / "first run"
    settings = [*LONG, "data.shards=new shards"]
    bare = cluster.sbatch("slurm/train_traj.sh", *settings, "run_dir=first run", "wandb.mode=offline")
    job = cluster.wait(bare).split()[-1]
    wait_for(lambda: saved_step(folder), pause=0.05)
    cluster.run("scancel", "--signal=USR1", job)
    log = cluster.wait(job)
    facts = cluster.facts(job)
    assert (facts["NumNodes"], facts["NumCPUs"], facts["Restarts"]) == ("2", "4", "1")
    assert (log.count("Packed 27 training"), log.count("Resuming after step")) == (1, 1)
    assert "2 rank(s) on 2 node(s), started by srun" in log
    assert "Slurm gave this job GPUs" in log  # they are stand-ins

    finish_all(start_ranks(2, poet, "train", "my.yaml", *settings, "run_dir=whole", per_node=1, cwd=cluster.folder))
    assert_same_run(folder, cluster.folder / "whole", exactly=True)


def test_scancel_saves_and_does_not_requeue(cluster, project):
    cluster.stand_in_for_python()
    job = cluster.sbatch("slurm/train_traj.sh", project.config, "run_dir=run", "train.epochs=99", "train.members=2")
    wait_for(lambda: saved_step(cluster.folder / "run"))
    cluster.run("scancel", job)
    assert "Stopped by SIGTERM" in cluster.wait(job, "CANCELLED")
    assert cluster.facts(job)["Restarts"] == "0"


def test_a_job_runs_a_task_for_each_gpu_or_the_tasks_asked_for(cluster, project):
    cluster.stand_in_for_python('echo "task on $SLURMD_NODENAME sees $CUDA_VISIBLE_DEVICES: ${*:3}"; exit')
    shutil.copy(project.config, cluster.folder / "my.yaml")
    (cluster.folder / "slurm").rename(cluster.folder / "moved")
    bound = ["--ntasks-per-node=2", "--gpus-per-task=1"]
    submissions = {
        "train --pack my.yaml": (["--gpus-per-node=2", "moved/train_traj.sh"], 2),
        "train --pack my.yaml model.kind=ensemble": ([*bound, "moved/train_ens.sh"], 2),
        "run my.yaml --folds 3": (["--gpus-per-node=1", "moved/run.sh", "my.yaml", "--folds", 3], 1),
    }
    jobs = [cluster.sbatch("--nodes=2", *words) for words, _ in submissions.values()]
    for job, (command, (_, on_each_node)) in zip(jobs, submissions.items(), strict=True):
        tasks = [line.split(" ", 5) for line in cluster.wait(job).splitlines() if line.startswith("task")]
        assert sorted(node for _, _, node, *_ in tasks) == ["n1"] * on_each_node + ["n2"] * on_each_node
        assert {(len(re.findall(r"\d", gpus)), words) for *_, gpus, words in tasks} == {(on_each_node, command)}
    assert cluster.wait(cluster.sbatch("moved/pack.sh", "my.yaml")).count("pack my.yaml") == 8


def test_a_job_that_cannot_work_says_why_once_and_does_not_queue_for_gpus(cluster):
    cluster.stand_in_for_python()
    cluster.site("POET_GPU_FLAGS=(--nodes=2 --gpus-per-node=2)")
    misspelt = cluster.sbatch("slurm/train_ens.sh", "train.epoch=1")
    bare = cluster.sbatch("slurm/train_traj.sh")
    assert cluster.wait(misspelt, "FAILED").count("paper_ens.yaml: train: unknown key 'epoch'") == 1
    log = cluster.wait(bare, "FAILED")
    assert (log.count("no such file"), log.count("there is no my.yaml"), log.count("Submitted")) == (1, 1, 0)
    for script in ("slurm/run.sh", "slurm/train_traj.sh", "slurm/submit.sh"):  # by hand, nothing is queued at all
        said = cluster.run(script, "configs/demo.yaml", "--deepspeed.gradient_cliping=1", status=2)
        assert "Did you mean 'gradient_clipping'?" in said
    cluster.site("PATH=/usr/bin:/bin PYTHONPATH=")
    assert "Activate its environment" in cluster.run("slurm/train_traj.sh", status=2)


def test_a_task_of_an_array_requeues_itself_alone(cluster, project):
    """The last task to start has the array's own number as its job id."""
    requeue = "from poet_hpc.training.signals import *; note_progress(); requeue_if_warned(Stopped(signal.SIGUSR1))"
    last = f"[[ $SLURM_JOB_ID == $SLURM_ARRAY_JOB_ID ]] && {sys.executable} -c '{requeue}'"
    cluster.stand_in_for_python(f"{last}; sleep 300")
    array = cluster.sbatch("--array=1-2", "slurm/run.sh", project.config)
    wait_for(lambda: cluster.facts(f"{array}_2")["Restarts"] != "0", pause=0.4)
    assert cluster.facts(f"{array}_1")["Restarts"] == "0"


def outlast_the_time_limit(*_, **__):
    """Work that never ends, and that is warned of the time limit as soon as it begins."""
    subprocess.run(["scancel", "--signal=USR1", os.environ["SLURM_JOB_ID"]], check=True)
    time.sleep(300)


@pytest.mark.parametrize(
    ("script", "work", "words"),
    [
        ("train_traj.sh", "training.trainer.fresh_model", "while fitting statistics"),
        ("run.sh", "verification.verify.score_sources", "while verifying"),
    ],
)
def test_a_job_is_requeued_only_while_it_gets_further(cluster, project, script, work, words):
    """The first attempt packs, and `run` fits and predicts too. The second has only the endless work left."""
    cluster.stand_in_for_python(patches=UNDRAWN | ONE_BASELINE | {f"poet_hpc.{work}": outlast_the_time_limit})
    job = cluster.sbatch("--time=1:30:00", f"slurm/{script}", project.config, "data.shards=new", "model.kind=bias")
    log = cluster.wait(job, "FAILED")
    assert (cluster.facts(job)["Restarts"], log.count(words), log.count("Requeueing")) == ("1", 2, 1)
    assert "a longer time limit than 01:30:00" in log
    assert "--time=3:00:00" in log


def test_ranks_meet_where_nodes_are_private_and_take_only_the_jobs_cores(cluster):
    program = """
import subprocess, os, torch
from poet_hpc.parallel.world import join_world
torch.set_num_threads(16)
os.sched_getaffinity, os.cpu_count = lambda _: set(range(16)), lambda: 16  # as many as this Slurm believes
is_hidden = "NodeAddr" not in subprocess.run(["scontrol", "show", "node", "n1"], capture_output=True, text=True).stdout
print(is_hidden, join_world().allgather(os.environ["MASTER_ADDR"]), torch.get_num_threads(), flush=True)
"""
    # Slurm goes by the user's id. The right to read any file only lets this user reach root's Python.
    may_read = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", *may_read]
    ranks = ["srun", "--quiet", "--nodes=2", "--ntasks-per-node=1", "--cpus-per-task=3", "--time=2"]
    variables = ["env", "--unset=OMP_NUM_THREADS", "GLOO_SOCKET_IFNAME=lo", f"PYTHONPATH={ROOT}"]
    hosts = cluster.home / "hosts"
    before = hosts.read_text()
    hosts.write_text(f"{before}\n127.0.0.1 n1\n")
    try:
        printed = cluster.run(*ranks, *nobody, *variables, sys.executable, "-c", program)
    finally:
        hosts.write_text(before)
    assert printed.count("True ['n1', 'n1'] 3\n") == 2, printed


def test_mpi_starts_in_a_process_whose_memory_has_been_used(cluster):
    used = "import os; kept = [os.urandom(4000) for _ in range(9000)][::50]"
    program = f"{used}; from poet_hpc.parallel.mpi import join_team; print(join_team().allgather(1))"
    srun = ["srun", "--quiet", "--nodes=2", "--time=1", "--mpi=pmi2"]
    assert cluster.run(*srun, sys.executable, "-c", program, PYTHONPATH=str(ROOT)) == "[1, 1]\n" * 2


def test_a_hundred_members_on_two_nodes_match_one_process(cluster, project, stirred):
    arguments = [stirred("trajectory"), project.real_time, "--out", "one hundred.nc"]
    assert "on 3 rank(s)" in cluster.wait(cluster.sbatch("--nodes=2", "--ntasks=3", "slurm/predict.sh", *arguments))
    expected = load_model(stirred("trajectory")).apply(xr.load_dataset(next(project.real_time.glob("*.nc"))))
    np.testing.assert_allclose(xr.load_dataset(cluster.folder / "one hundred.nc").t2m, expected, atol=1e-4, rtol=0)


def test_one_command_submits_the_chain_even_from_inside_an_allocation(cluster, project):
    cluster.site("POET_CPU_FLAGS=(--ntasks=2)", "POET_SRUN_MPI=none")  # `run` needs no MPI
    cluster.stand_in_for_python(patches=UNDRAWN | ONE_BASELINE)
    chain = [
        "slurm/submit.sh",
        "--nodes=2",
        project.config,
        "data.shards=new",
        "run_dir=chained run",
        "model.kind=mbm",
    ]
    printed = cluster.run("salloc", "--quiet", "--ntasks=5", *chain, SBATCH_EXPORT="ALL")
    jobs = {name: job for job, name in map(str.split, printed.splitlines())}
    assert list(jobs) == ["pack", "train", "predict", "verify"]
    logs = {name: cluster.wait(job) for name, job in jobs.items()}
    assert cluster.facts(jobs["pack"])["NumTasks"] == "2"
    assert "2 rank(s) on 2 node(s)" in logs["train"]  # and not the five tasks of the allocation
    summary = json.loads((cluster.folder / "chained run" / "verification" / "summary.json").read_text())
    assert summary["forecast"]["acrps"] < summary["raw"]["acrps"]


def test_folds_run_side_by_side_between_pack_and_verify_and_a_failure_cancels_the_rest(cluster, project):
    """Each fold waits until both have begun, so the chain ends only if they run at once."""
    program = """
        step=${*: -1} step=${step#--step=}
        touch "$step.began"
        until [[ $step != fold* || -e fold-1.began && -e fold-2.began ]]; do sleep 0.1; done
        echo "$step" >>ended
        [[ ! -e $step.fails ]]
        exit"""
    cluster.stand_in_for_python(program)

    def submit():
        printed = cluster.run("slurm/submit.sh", project.config, "--folds", 2)
        return {name: job for job, name in map(str.split, printed.splitlines())}

    cluster.wait(submit()["verify"])
    *tasks, last = (cluster.folder / "ended").read_text().split()
    assert (tasks[:8], sorted(tasks[8:]), last) == (["pack"] * 8, ["fold-1", "fold-2", "train"], "verify")
    (cluster.folder / "fold-2.fails").touch()
    cluster.wait(submit()["verify"], "CANCELLED")
