#!/usr/bin/env bash
# sbatch [--gpus-per-node=4] slurm/audit.sh MODEL FORECAST... --obs FILE --out DIR [OPTIONS]
#SBATCH --job-name=poet-audit
#SBATCH --output=%x-%j.out
#SBATCH --time=02:00:00
set -euo pipefail

# sbatch runs a copy of this file. Its neighbours are in the submitting folder's slurm/, or beside the original.
: "${POET_SLURM_DIR:=${SLURM_POET_DIR:-${SLURM_SUBMIT_DIR:-.}/slurm}}"
[[ -f $POET_SLURM_DIR/common.sh ]] || POET_SLURM_DIR=$(scontrol show job "${SLURM_JOB_ID:?use sbatch}" | sed -En 's|^ *Command=(.*)/\w+\.sh.*|\1|p' | sort -u)
[[ -f $POET_SLURM_DIR/common.sh ]] || { echo "error: submit from the folder that holds slurm/, or export POET_SLURM_DIR." >&2; exit 2; }
# shellcheck source=slurm/common.sh
source "$POET_SLURM_DIR/common.sh"
run_ranks audit "$@"
