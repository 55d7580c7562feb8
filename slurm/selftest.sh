#!/usr/bin/env bash
# sbatch [--nodes=2 --gpus-per-node=4] slurm/selftest.sh [--work FOLDER] [--out FILE]
# Checks this allocation in a minute or two. It needs no data or config.
#SBATCH --job-name=poet-selftest
#SBATCH --output=%x-%j.out
#SBATCH --time=00:15:00
set -euo pipefail

# sbatch runs a copy of this file. Its neighbours are in the submitting folder's slurm/, or beside the original.
: "${POET_SLURM_DIR:=${SLURM_POET_DIR:-${SLURM_SUBMIT_DIR:-.}/slurm}}"
[[ -f $POET_SLURM_DIR/common.sh ]] || POET_SLURM_DIR=$(scontrol show job "${SLURM_JOB_ID:?use sbatch}" | sed -En 's|^ *Command=(.*)/\w+\.sh.*|\1|p' | sort -u)
[[ -f $POET_SLURM_DIR/common.sh ]] || { echo "error: submit from the folder that holds slurm/, or export POET_SLURM_DIR." >&2; exit 2; }
# shellcheck source=slurm/common.sh
source "$POET_SLURM_DIR/common.sh"
resubmit_if_bare "$@"
run_ranks selftest "$@" || {
    status=$?
    echo "If no check is shown above, srun could not start the ranks: see POET_SRUN_MPI in slurm/site.sh." >&2
    exit "$status"
}
