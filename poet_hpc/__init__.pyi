from .api import outlook as outlook, run as run, save as save, score as score
from .errors import UserError as UserError
from .inference import Model as Model, load_model as load_model
from .version import __version__ as __version__
