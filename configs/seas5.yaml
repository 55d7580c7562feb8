# ECMWF SEAS5 hindcasts of monthly 2 m temperature against ERA5, as the Copernicus Climate Data Store delivers them.
# Put the two files under data/seas5/, or give their paths: data.forecasts=FILE data.observations=FILE
data:
  forecasts: [data/seas5/seas5.nc]
  observations: [data/seas5/era5.nc]
  target: t2m
  members: 9 # train on a small ensemble; predict takes all 25
  shards: work/seas5/shards
  splits: # interleaved; the chronological split is valid: 2007-2010, test: 2011-2016
    valid: [1987, 1996, 2005, 2014]
    test: [1985-1986, 1994-1995, 2003-2004, 2012-2013]
model:
  kind: trajectory # for the paper's network, add anomaly: false and noise_channels: 0
train:
  seed: 0
run_dir: work/seas5/run
