"""Training through solvers: the unrolled networks' benchmark, and a learned measurement matrix."""
