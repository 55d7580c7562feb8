# A W&B sweep over my.yaml. On a login node, in the folder that holds slurm/:
#   wandb sweep --project poet-hpc slurm/sweep.yaml
#   wandb agent ENTITY/poet-hpc/SWEEP_ID &      once for each trial that should run at a time
# Each trial is a Slurm job with POET_GPU_FLAGS, in RUN_DIR/trials/. The first one packs, and all share its shards.
program: slurm/trial.sh
command: ["${env}", "${program}", my.yaml, "${args}"]
method: random # bayes needs compute nodes that reach W&B, since it chooses from the scores so far
run_cap: 12
metric: {name: valid/acrps, goal: minimize}
parameters: # any keys of the config's train and model sections
  train.learning_rate: {distribution: log_uniform_values, min: 0.0003, max: 0.01}
  train.batch_size: {values: [4, 8, 16]}
