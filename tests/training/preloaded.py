"""What the server of forked processes loads once, and each of them would otherwise load again."""

import gc
import importlib
import pkgutil

import poet_hpc
from poet_hpc.fields.units import conversion

LIBRARIES = (
    *("deepspeed", "deepspeed.runtime.zero.muon.muon_optimizer", "torch._dynamo"),
    *("wandb", "wandb.apis.public", "wandb.sdk.launch.inputs.internal"),
    *("netCDF4", "matplotlib.backends.backend_agg"),
)
MODULES = [module.name for module in pkgutil.walk_packages(poet_hpc.__path__, "poet_hpc.")]

gc.disable()
for name in (*LIBRARIES, *MODULES, "tests.training.forked"):
    if name != "poet_hpc.__main__":
        importlib.import_module(name)
conversion("degC", "K", "t2m")  # builds pint's registry
gc.freeze()  # so that no collector copies every page of the server
gc.enable()
