"""The kinds of model, their losses, and the model file. Nothing here knows of ranks or input files.

Every kind is a `Corrector`, which maps a `Batch` of raw members to corrected ones. To follow a default prediction, read
`climate`, `statistical`, `trajectory` and `network/light`. `statistics` is the mathematics, and `fitting` estimates it.
"""

from typing import TYPE_CHECKING

from poet_hpc.lazy import on_first_use

if TYPE_CHECKING:
    from poet_hpc.models.context import ContextTransformer
    from poet_hpc.models.corrector import Batch, Corrector
    from poet_hpc.models.files.model_file import FILE_NAME, build_model, model_path, read_model, write_model
    from poet_hpc.models.files.tensor_file import DamagedFileError, read_tensors, write_tensors
    from poet_hpc.models.fitting.context import fit_context
    from poet_hpc.models.fitting.data import Starts, TrainingData
    from poet_hpc.models.fitting.evidence import Evidence
    from poet_hpc.models.fitting.fit import fit_statistics, store
    from poet_hpc.models.losses import LOSSES, Loss, masked_errors
    from poet_hpc.models.spec import ModelSpec
    from poet_hpc.models.statistics.calendar import Calendar, year_of
    from poet_hpc.models.trajectory import Transformer
else:
    __getattr__ = on_first_use(__name__)
