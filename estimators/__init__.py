"""The mathematics: arrays in, arrays out, with no I/O, clock or config.

The public names are listed in `__init__.pyi`. Each is imported on first use, because scipy and
numba load slowly.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
