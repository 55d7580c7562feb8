#!/usr/bin/env bash
# sbatch [--nodes=2 --gpus-per-node=4] slurm/run.sh CONFIG [KEY=VALUE...] [--folds K]
# The whole of `poet-hpc run` in one allocation. submit.sh makes a job of each step instead.
#SBATCH --job-name=poet-run
#SBATCH --output=%x-%j.out
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# sbatch runs a copy of this file. Its neighbours are in the submitting folder's slurm/, or beside the original.
: "${POET_SLURM_DIR:=${SLURM_POET_DIR:-${SLURM_SUBMIT_DIR:-.}/slurm}}"
[[ -f $POET_SLURM_DIR/common.sh ]] || POET_SLURM_DIR=$(scontrol show job "${SLURM_JOB_ID:?use sbatch}" | sed -En 's|^ *Command=(.*)/\w+\.sh.*|\1|p' | sort -u)
[[ -f $POET_SLURM_DIR/common.sh ]] || { echo "error: submit from the folder that holds slurm/, or export POET_SLURM_DIR." >&2; exit 2; }
# shellcheck source=slurm/common.sh
source "$POET_SLURM_DIR/common.sh"
# A job that these scripts submitted has been checked already.
[[ -n ${SLURM_POET_DIR:-} ]] || python -m poet_hpc preflight "$@"
resubmit_if_bare "$@"
POET_HPC_REQUEUE=1 run_ranks run "$@"
