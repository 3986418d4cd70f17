"""Differentiable compressed sensing in JAX: recover a sparse x from y = Ax + noise.

Names are imported on first use, so that `jaxcs --help` need not load JAX.
`__init__.pyi` lists them.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
