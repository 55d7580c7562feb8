# The ensemble transformer of Roberts (2026), arXiv:2602.15830, tables 2 and 3.
# For more skill, delete the two lines marked "as in the paper".
#
# Retrieve ECMWF's sub-seasonal reforecasts, control and perturbed, at 2.5 degrees and to at least 1008 h:
#   surface                     2t, msl, tp, 10u, 10v (parameters 167, 151, 228, 165, 166)
#   850, 500, 200 and 50 hPa    t, u, v (130, 131, 132)
#   500 hPa                     gh (156) or z (129)
#   surface, once               lsm (172), and z or orog
# The observations are ERA5's 2 m temperature.
data:
  forecasts: [data/reforecasts] # GRIB, NetCDF or Zarr, split in any way
  observations: [data/era5] # hourly, daily or weekly 2 m temperature
  target: t2m
  inputs: [t2m, t850, t500, t200, t50, gh500, msl, tp, u10, v10, u850, u500, u200, u50, v850, v500, v200, v50]
  static: # with lead time and insolation, which are computed, that makes 22 channels
    land_sea_mask: data/static/land_sea_mask.nc
    topography: data/static/orography.nc
  period: 7d
  leads: [168, 336, 504, 672, 840, 1008] # hours to the end of each week
  grid: 2.5
  members: 9
  shards: work/paper/shards
  splits: {train: 1959-2017, valid: 2021-2023, test: 2018-2020}
model:
  kind: ensemble
  anomaly: false # as in the paper
  noise_channels: 0 # as in the paper
train:
  loss: acrps
  epochs: 100
  batch_size: 64 # start dates, each with all its leads
  members: 9 # or 3, drawn afresh for each batch
  learning_rate: 1e-3
  lr_factor: 0.3
  lr_patience: 10
  min_learning_rate: 5e-5
run_dir: work/paper/ensemble
