"""The algorithms, and the table of them that the command line, sweeps, docs and tests read."""

import importlib
import types

_MODULES = {
    "iht": "iht", "niht": "niht", "cgiht": "niht", "htp": "htp", "mfr": "mfr", "omp": "omp",
    "gradient_pursuit": "omp", "romp": "romp", "stomp": "stomp", "cosamp": "cosamp",
    "subspace_pursuit": "cosamp", "basis_pursuit": "l1", "lasso": "l1", "reweighted_l1": "l1",
    "analysis_l1": "l1", "dictionary_iht": "dictionary", "dictionary_htp": "dictionary",
    "kaczmarz": "kaczmarz", "frame_algorithm": "mfr", "vamp": "vamp", "recover": "recover",
    "chaining_pursuit": "chaining", "hhs_pursuit": "hhs", "sudocodes": "sudocodes",
}  # fmt: skip


def _available():
    for name, module in _MODULES.items():
        try:
            yield name, getattr(importlib.import_module(f"jaxcs.solvers.{module}"), name)
        except Exception:
            if module not in ("l1", "vamp", "recover", "chaining", "hhs", "sudocodes"):
                raise


SOLVERS = types.MappingProxyType(dict(_available()))
