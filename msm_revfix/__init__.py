"""Markov state models from the nearest reversible chain.

The public names are those of `__init__.pyi`. Each is imported on first use. The subpackages are
private.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
