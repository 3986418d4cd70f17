"""Differentiable compressed sensing in JAX: recover a sparse x from y = Ax + noise."""

import importlib
from typing import Any

__version__ = "0.1.0"
_SUBPACKAGES = ("io", "learn", "operators", "problems", "sweep", "theory")
_HOMES = {
    "SOLVERS": "solvers", "Solution": "core.solution", "Status": "core.solution",
    "Iterate": "core.loop", "iterate": "core.loop", "hard_threshold": "core.thresholding",
    "soft_threshold": "core.thresholding", "solve_batch": "core.batch",
    "custom_solver": "core.decorator", "debias": "solvers.debias", "solve_joint": "solvers.joint",
    "tuned_for": "core.platform", "choose_k": "solvers.choose_k",
}  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"jaxcs.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxcs.{_HOMES[name]}"), name)
    if not name.startswith("_") and name not in ("solvers", "core", "cli"):
        solvers = importlib.import_module("jaxcs.solvers").SOLVERS
        if name in solvers:
            return solvers[name]
    raise AttributeError(f"module 'jaxcs' has no attribute {name!r}")
