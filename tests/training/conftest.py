import pytest
import xarray as xr
import yaml

from poet_hpc.shards import pack
from tests.support import Project


@pytest.fixture(scope="session")
def rain(project, tmp_path_factory):
    """The project's temperatures made into rain: about half the values are zero, and one point has no gauge."""
    rainy = Project(tmp_path_factory.mktemp("rain"))
    normal = xr.load_dataset(project.observations / "2001.nc").t2m.mean("time").values
    for path in [*project.folder.glob("reforecasts/*.nc"), *project.observations.glob("*.nc")]:
        file = xr.load_dataset(path, decode_cf=False).drop_vars(["u10", "v10", "tp"], errors="ignore")
        file["t2m"].values = (file.t2m.values - normal).clip(min=0)
        file["t2m"].attrs |= {"units": "mm/day", "standard_name": "lwe_precipitation_rate", "long_name": "rain"}
        if path.parent == project.observations:
            file["t2m"].values[:, 2, 3] = float("nan")
        (rainy.folder / path.parent.name).mkdir(exist_ok=True)
        file.rename(t2m="pr").to_netcdf(rainy.folder / path.parent.name / path.name)
    settings = yaml.safe_load(project.config.read_text())
    settings["data"] |= {"target": "pr", "inputs": ["pr"], "shards": str(rainy.folder / "shards")}
    settings["data"] |= {"forecasts": str(rainy.folder / "reforecasts"), "observations": str(rainy.observations)}
    rainy.config.write_text(yaml.safe_dump(settings))
    assert pack(rainy.load().data).data.target_field.nonnegative
    return rainy
