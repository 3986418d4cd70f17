"""What can be proved about a matrix and a solver. NumPy and SciPy in float64; nothing is traced."""

from jaxcs.theory.transition import donoho_tanner

__all__ = ["donoho_tanner"]
