#!/usr/bin/env bash
# Submit the steps of `poet-hpc run` as jobs, each waiting for those that it needs.
#   slurm/submit.sh [--nodes=2 --gpus-per-node=4 ...] CONFIG [KEY=VALUE...] [--folds K]
# The sbatch flags, each written as --flag=value, go to the jobs that train and predict. site.sh can give flags to all.
set -euo pipefail

flags=()
while [[ ${1:-} == --*=* ]]; do
    if [[ $1 == --folds=* ]]; then flags+=("$1"); else flags+=("--flag=$1"); fi
    shift
done
if [[ $# -eq 0 || $1 == -* ]]; then
    sed -n '2,4s/^# //p' "$0" >&2
    exit 2
fi

POET_SLURM_DIR=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=slurm/common.sh
source "$POET_SLURM_DIR/common.sh"
exec python -m poet_hpc submit --scripts "$POET_SLURM_DIR" ${flags[@]+"${flags[@]}"} "$@"
