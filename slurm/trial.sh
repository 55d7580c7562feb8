#!/usr/bin/env bash
# One trial of a W&B sweep: submit the training, and wait for it through any requeues. See sweep.yaml.
#   slurm/trial.sh CONFIG [--KEY=VALUE...]
set -euo pipefail

if [[ $# -eq 0 || -z ${WANDB_SWEEP_ID:-} || -z ${WANDB_RUN_ID:-} ]]; then
    echo "error: this script is for \`wandb agent\`. See slurm/sweep.yaml." >&2
    exit 2
fi
POET_SLURM_DIR=$(dirname "$0")
# shellcheck source=slurm/common.sh
source "$POET_SLURM_DIR/common.sh"
python -m poet_hpc preflight "$@"

name=poet-trial-$WANDB_RUN_ID
flags=(--wait --job-name="$name")
# The agent's variables say which trial this is. They must arrive on a site that passes jobs no environment, too.
if [[ ${SBATCH_EXPORT:-ALL} != ALL* ]]; then
    flags+=(--export="$(IFS=,; echo "${!WANDB_*}")")
fi
trap 'scancel --user="$(id -u)" --name="$name"; exit 143' TERM INT # the agent's way to stop a trial
submit_with_site_flags "${flags[@]}" "$POET_SLURM_DIR/train_traj.sh" "$@" &
wait $!
