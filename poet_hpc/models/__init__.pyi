from .context import ContextTransformer as ContextTransformer
from .corrector import Batch as Batch, Corrector as Corrector
from .files.model_file import (
    FILE_NAME as FILE_NAME,
    DamagedFileError as DamagedFileError,
    build_model as build_model,
    model_path as model_path,
    read_model as read_model,
    read_tensors as read_tensors,
    write_model as write_model,
    write_tensors as write_tensors,
)
from .fitting.context import fit_context as fit_context
from .fitting.data import Starts as Starts, TrainingData as TrainingData
from .fitting.evidence import Evidence as Evidence
from .fitting.fit import fit_statistics as fit_statistics, store as store
from .losses import LOSSES as LOSSES, Loss as Loss, masked_errors as masked_errors
from .spec import ModelSpec as ModelSpec
from .statistics.calendar import Calendar as Calendar, year_of as year_of
from .trajectory import Transformer as Transformer
