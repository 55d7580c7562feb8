"""The HDF5 files that training reads: their format, the packer that writes them, and their reader.

Packing decodes the centre's files once, so that an epoch reads only the maps that it needs, at the disk's speed.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
