"""What can be proved about a matrix and a solver. NumPy and SciPy in float64; nothing is traced."""

from jaxcs.theory.columns import babel, coherence, frame_bounds
from jaxcs.theory.guarantees import Guarantee, guarantee
from jaxcs.theory.isometry import Isometry, restricted_isometry
from jaxcs.theory.transition import donoho_tanner

__all__ = [
    "Guarantee",
    "Isometry",
    "babel",
    "coherence",
    "donoho_tanner",
    "frame_bounds",
    "guarantee",
    "restricted_isometry",
]
