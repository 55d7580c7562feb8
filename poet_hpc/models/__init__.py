"""The kinds of model, their losses, and the model file. Nothing here knows of ranks or input files.

Every kind is a `Corrector`, which maps a `Batch` of raw members to corrected ones. `climate` turns values into
anomalies and back for all of them, `network` is the U-Net, `statistics` the mathematics, and `fitting` estimates it.
"""

from typing import TYPE_CHECKING

from poet_hpc.lazy import on_first_use

if TYPE_CHECKING:
    from poet_hpc.models.anomaly_transformer import AnomalyTransformer, Members
    from poet_hpc.models.batch import Batch
    from poet_hpc.models.climate import Anomalies
    from poet_hpc.models.context_transformer import ContextTransformer
    from poet_hpc.models.corrector import Corrector
    from poet_hpc.models.files.model_file import FILE_NAME, build_model, model_path, read_model, write_model
    from poet_hpc.models.files.tensor_file import DamagedFileError, read_tensors, write_tensors
    from poet_hpc.models.fitting.context import Network, fit_context
    from poet_hpc.models.fitting.data import Start, TrainingData
    from poet_hpc.models.fitting.fit import fit_statistics
    from poet_hpc.models.kept import what_was_kept
    from poet_hpc.models.losses import LOSSES, Loss, masked_errors
    from poet_hpc.models.spec import ModelSpec
    from poet_hpc.models.statistics.calendar import Calendar, year_of
    from poet_hpc.models.statistics.evidence import Gains
    from poet_hpc.models.transformer import Transformer
else:
    __getattr__ = on_first_use(__name__)
