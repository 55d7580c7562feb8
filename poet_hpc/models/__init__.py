"""The kinds of model, their losses, and the model file. Nothing here knows of ranks or input files.

Every kind is a `Corrector`, which maps a `Batch` of raw members to corrected ones.
"""

from typing import TYPE_CHECKING

from poet_hpc.lazy import on_first_use

if TYPE_CHECKING:
    from poet_hpc.models.batch import Batch
    from poet_hpc.models.corrector import Corrector, ModelSpec
    from poet_hpc.models.fitting import Start, TrainingData, fit_statistics
    from poet_hpc.models.losses import LOSSES, masked_errors, summed_loss
    from poet_hpc.models.model_file import FILE_NAME, build_model, model_path, read_model, write_model
    from poet_hpc.models.statistics.calendar import Calendar
    from poet_hpc.models.tensor_file import DamagedFileError, read_tensors, write_tensors
    from poet_hpc.models.transformer import Transformer
else:
    __getattr__ = on_first_use(__name__)
