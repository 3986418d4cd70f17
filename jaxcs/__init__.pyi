from . import io, learn, operators, problems, sweep, theory
from .core.batch import solve_batch
from .core.decorator import custom_solver
from .core.loop import Iterate, iterate
from .core.platform import tuned_for
from .core.solution import Solution, Status
from .core.thresholding import hard_threshold, soft_threshold
from .solvers import SOLVERS
from .solvers.chaining import chaining_pursuit
from .solvers.choose_k import choose_k
from .solvers.cosamp import cosamp, subspace_pursuit
from .solvers.debias import debias
from .solvers.dictionary import dictionary_htp, dictionary_iht
from .solvers.hhs import hhs_pursuit
from .solvers.htp import htp
from .solvers.iht import iht
from .solvers.joint import solve_joint
from .solvers.kaczmarz import kaczmarz
from .solvers.l1 import analysis_l1, basis_pursuit, lasso, reweighted_l1
from .solvers.mfr import frame_algorithm, mfr
from .solvers.niht import cgiht, niht
from .solvers.omp import gradient_pursuit, omp
from .solvers.recover import recover
from .solvers.romp import romp
from .solvers.stomp import stomp
from .solvers.sudocodes import sudocodes
from .solvers.vamp import vamp

__version__: str
__all__ = [
    "SOLVERS",
    "Iterate",
    "Solution",
    "Status",
    "analysis_l1",
    "basis_pursuit",
    "cgiht",
    "chaining_pursuit",
    "choose_k",
    "cosamp",
    "custom_solver",
    "debias",
    "dictionary_htp",
    "dictionary_iht",
    "frame_algorithm",
    "gradient_pursuit",
    "hard_threshold",
    "hhs_pursuit",
    "htp",
    "iht",
    "io",
    "iterate",
    "kaczmarz",
    "lasso",
    "learn",
    "mfr",
    "niht",
    "omp",
    "operators",
    "problems",
    "recover",
    "reweighted_l1",
    "romp",
    "soft_threshold",
    "solve_batch",
    "solve_joint",
    "stomp",
    "subspace_pursuit",
    "sudocodes",
    "sweep",
    "theory",
    "tuned_for",
    "vamp",
]
