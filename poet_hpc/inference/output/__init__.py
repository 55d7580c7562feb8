"""Writing a forecast as NetCDF, Zarr or GRIB 2, with every rank writing its own share."""
