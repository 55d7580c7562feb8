import numpy as np
import xarray as xr


def change_observations(year):
    """In the working directory's project, give a calendar year other weather."""
    path = f"observations/{year}.nc"
    observed = xr.load_dataset(path)
    observed.t2m.values += np.random.default_rng(year).normal(3, 2, observed.t2m.shape).astype("f4")
    observed.to_netcdf(path)
