"""The kinds of model, their losses, and the model file. Nothing here knows of ranks or input files.

Every kind is a `Corrector`, which maps a `Batch` of raw members to corrected ones. To follow a default prediction, read
`climate`, `statistical`, `trajectory` and `network/light`. `statistics` is the mathematics, and `fitting` estimates it.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
