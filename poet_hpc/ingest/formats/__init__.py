"""From bytes to labelled arrays: finding files, and opening NetCDF, Zarr and GRIB."""
