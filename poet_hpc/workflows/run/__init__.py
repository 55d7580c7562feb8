"""`run`: the whole job as a list of steps, which is done in one process or submitted to Slurm."""
