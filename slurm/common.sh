# shellcheck shell=bash
# What the job scripts share. Cluster settings belong in site.sh.

POET_SLURM_DIR=$(cd "$POET_SLURM_DIR" && pwd)
set +u # module and activate scripts use unset variables
# shellcheck source=slurm/site.sh
source "$POET_SLURM_DIR/site.sh"
set -u
if ! python -c 'import poet_hpc' 2>/dev/null; then
    echo "error: \`python\` cannot import poet_hpc on $HOSTNAME. Activate its environment in $POET_SLURM_DIR/site.sh." >&2
    exit 2
fi

# Run a poet-hpc command with the tasks asked for, or else one for each GPU, or else one for each node.
run_ranks() {
    # Under SBATCH_EXPORT=NONE, srun would otherwise drop all that site.sh has just set up.
    local flags=(--export=ALL --kill-on-bad-exit=1 --mpi="$POET_SRUN_MPI") gpus=${SLURM_GPUS_ON_NODE:-0} tasks
    if [[ -z ${SLURM_NTASKS:-}${SLURM_NTASKS_PER_NODE:-} && $gpus -gt 0 ]]; then
        tasks=$((gpus * SLURM_JOB_NUM_NODES))
        if [[ -n ${SLURM_GPUS:-} && ${SLURM_GPUS##*:} -ne $tasks ]]; then
            echo "error: the nodes have different numbers of GPUs. Ask with --nodes and --gpus-per-node." >&2
            exit 2
        fi
        flags+=(--ntasks="$tasks" --ntasks-per-node="$gpus")
        if [[ ${SLURM_CPUS_ON_NODE:-$gpus} -lt $((gpus * ${SLURM_CPUS_PER_TASK:-1})) ]]; then
            echo "warning: the $gpus ranks of a node share ${SLURM_CPUS_ON_NODE} CPU(s). Ask for more with --cpus-per-gpu=4." >&2
            flags+=(--overcommit)
        fi
    fi
    # NCCL fails where a task's cgroup hides its neighbours' GPUs, as --gpus-per-task would have it. So srun is not told
    # of any binding. With --gpu-bind=none it would leave CUDA_VISIBLE_DEVICES unset, and show other jobs' GPUs too.
    if [[ $1 =~ ^(train|run|selftest)$ && $gpus -gt 0 ]]; then
        unset SLURM_GPUS_PER_TASK SLURM_TRES_PER_TASK SLURM_NTASKS_PER_GPU SLURM_GPU_BIND SLURM_TRES_BIND
    fi
    # srun does not inherit this from sbatch in every Slurm version.
    if [[ -n ${SLURM_CPUS_PER_TASK:-} ]]; then
        flags+=(--cpus-per-task="$SLURM_CPUS_PER_TASK")
        export OMP_NUM_THREADS=${OMP_NUM_THREADS:-$SLURM_CPUS_PER_TASK}
    fi
    srun "${flags[@]}" python -m poet_hpc "$@"
}

# submit_with_site_flags [FLAGS] SCRIPT [ARGUMENTS]: a new job, with the flags of site.sh and nothing of this one.
submit_with_site_flags() {
    local flags=(${POET_GPU_FLAGS[@]+"${POET_GPU_FLAGS[@]}"} ${SLURM_ARRAY_TASK_ID:+"--array=$SLURM_ARRAY_TASK_ID"}) name
    if [[ -n ${SLURM_JOB_ID:-} ]]; then
        for name in "${!SLURM_@}" "${!SRUN_@}" "${!PMI_@}" "${!PMIX_@}"; do
            [[ $name =~ ^SLURM_(CONF|CLUSTERS|JWT) ]] || unset "$name"
        done
    fi
    # Only variables named SLURM_* reach a job under --export=NONE. This one also says that the job has its flags.
    SLURM_POET_DIR=$POET_SLURM_DIR exec sbatch ${flags[@]+"${flags[@]}"} "$@"
}

# sbatch cannot read site.sh. So a job that asked for nothing submits itself again, with the flags given there.
resubmit_if_bare() {
    if [[ -z ${SLURM_JOB_ID:-} ]]; then submit_with_site_flags "$0" "$@"; fi # run by hand, and not by sbatch
    local asked=${SLURM_POET_DIR:-}${POET_HAS_SITE_FLAGS:-}${SLURM_GPUS_ON_NODE:-}${SLURM_NTASKS:-}
    if [[ -n $asked || $SLURM_JOB_NUM_NODES -gt 1 || -z ${POET_GPU_FLAGS[*]:-} ]]; then return; fi
    echo "This job asked for no GPU, so it is submitted again with only the flags of site.sh: ${POET_GPU_FLAGS[*]}"
    submit_with_site_flags "$0" "$@"
}

# run_training PAPER_CONFIG [CONFIG] [KEY=VALUE...]: pack what is missing, and train. The warning signal requeues the job.
run_training() {
    local paper=$1 arguments hint=
    shift
    if [[ $# -gt 0 && (-f $1 || $1 != *=*) ]]; then
        arguments=("$@")
    elif [[ -f my.yaml ]]; then
        arguments=(my.yaml "$@")
        if [[ $paper == paper_ens.yaml ]]; then arguments=(my.yaml model.kind=ensemble "$@"); fi
        echo "No config was named, so this job trains: ${arguments[*]}"
    else
        arguments=("$POET_SLURM_DIR/../configs/$paper" "$@")
        hint="No config was named and there is no my.yaml in $PWD, so configs/$paper was tried. Name yours after"
        hint+=" the script, or make one with: poet-hpc inspect FORECASTS OBSERVATIONS --write-config my.yaml"
    fi
    # Here one process finds a mistake, and a bare job finds it before it queues for GPUs.
    if ! python -m poet_hpc preflight "${arguments[@]}"; then
        [[ -z $hint ]] || echo "$hint" >&2
        exit 2
    fi
    resubmit_if_bare "${arguments[@]}"
    POET_HPC_REQUEUE=1 run_ranks train --pack "${arguments[@]}"
}
