# What `poet-hpc demo` trains on the synthetic data that it writes to demo/data. Run from the folder that holds demo/.
data:
  forecasts: [demo/data/reforecasts]
  observations: [demo/data/observations]
  target: t2m
  inputs: [t2m, u10]
  static: {land_sea_mask: demo/data/static.nc, topography: demo/data/static.nc}
  shards: demo/shards
  splits: {valid: 2012, test: 2013-2014}
model:
  kind: trajectory # the demo also trains kind: ensemble
train:
  epochs: 3 # to be quick; without this, training ends by itself
  batch_size: 4
  members: 3 # drawn afresh for each batch from the 9 that are packed
  seed: 0
wandb:
  mode: offline
run_dir: demo/trajectory
