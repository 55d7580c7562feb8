# shellcheck shell=bash disable=SC2034
# All that differs between clusters. Every job script, and submit.sh, reads this file first.

# 1. Make `python -m poet_hpc` work, with the MPI library that mpi4py should load. For example:
#      module load cuda openmpi
#      source "$HOME/envs/poet-hpc/bin/activate"
# If you do nothing here, jobs use the environment that they inherit, or else this one:
POET_BIN=$POET_SLURM_DIR/../.venv/bin
if ! command -v poet-hpc >/dev/null && [[ -x $POET_BIN/poet-hpc ]]; then export PATH=$POET_BIN:$PATH; fi

# 2. How srun starts that MPI: pmi2 for MPICH and Intel MPI, pmix for Open MPI, cray_shasta on Cray (`srun --mpi=list`).
POET_SRUN_MPI=${POET_SRUN_MPI:-pmi2}

# 3. The sbatch flags of your jobs, for submit.sh, a sweep's trials, and a training or selftest job that gives none.
POET_CPU_FLAGS=() # pack and verify, such as (--account=abc --ntasks=16); by default, packing takes 8 tasks
POET_GPU_FLAGS=() # train and predict, such as (--partition=gpu --nodes=2 --gpus-per-node=4 --cpus-per-gpu=4 --mem=128G)

# 4. Network and W&B, if the defaults do not work.
# export NCCL_SOCKET_IFNAME=ib0 GLOO_SOCKET_IFNAME=ib0
# export WANDB_MODE=offline
