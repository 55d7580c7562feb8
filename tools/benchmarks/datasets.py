"""The synthetic data that tools/benchmark.py runs on."""

from pathlib import Path

import yaml

from poet_hpc.files import write_text
from poet_hpc.idealized.synthetic import FIELDS, Planet, Size

PAPER_GRID = (73, 144)
SIZES = {
    "paper": Size(range(2001, 2006), 3, 9, 6, PAPER_GRID, len(FIELDS)),
    "large": Size(range(2001, 2005), 3, 100, 6, PAPER_GRID, len(FIELDS)),
    "many": Size(range(2001, 2021), 12, 9, 6, (37, 72), len(FIELDS)),
}
SPLITS = {"large": {"train": "2001-2002", "valid": 2003}}  # its last year is only predicted


def dataset(out: Path, name: str) -> Path:
    """The config of one of SIZES, whose files are written on first use."""
    folder, size = out / name, SIZES[name]
    config = folder / "config.yaml"
    if not config.exists():
        Planet(size).write(folder)
        data = {
            "forecasts": str(folder / "reforecasts"),
            "observations": str(folder / "observations"),
            "target": "t2m",
            "inputs": list(FIELDS)[: size.fields],
            "static": dict.fromkeys(("land_sea_mask", "topography"), str(folder / "static.nc")),
            "shards": str(folder / "shards"),
            "splits": SPLITS.get(name, {"valid": size.years[-1]}),
        }
        write_text(config, yaml.safe_dump({"data": data, "wandb": {"mode": "disabled"}}))
    return config
