"""Users' files: arrays in every common format, and pictures. docs/formats.md lists them."""

import lazy_loader

# The readers load SciPy, which `jaxcs --help` should not wait for. The names are in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
