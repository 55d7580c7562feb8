from .model import Model as Model, load_model as load_model
from .output.writing import write_forecast as write_forecast
from .prediction import predict as predict
