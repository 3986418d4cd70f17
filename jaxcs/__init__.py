"""Differentiable compressed sensing in JAX: recover a sparse x from y = Ax + noise."""

import lazy_loader

__version__ = "0.1.0"

# The names of `__init__.pyi` load on first use, so that `jaxcs --help` need not load JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
