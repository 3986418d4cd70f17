"""The optimality conditions of an l1 problem, as equations to differentiate its answer through."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxcs.core.derivative import root_of, root_on_support
from jaxcs.core.least_squares import Measurements, Signal
from jaxcs.core.loop import default_rtol
from jaxcs.core.support import Support
from jaxcs.operators.numerics import divide, frozen, inner, matmul, norm
from jaxcs.solvers.l1.problem import Coefficients, Problem, Scalar


def differentiable(
    problem: Problem, x: Signal, info: dict[str, Array], *, is_vertex: bool
) -> Signal:
    """The answer x as a function of the problem. A vertex uses only independent columns."""
    if problem.sigma is not None and not problem.is_polyhedral:
        return _saddle_point(problem, x, info["dual"], info.get("subgradient"))
    support = Support.of(x != 0 if is_vertex else _stands_out(jnp.abs(x)), min(problem.A.shape))

    def answer(penalty: Scalar) -> Signal:
        return _lasso(problem, x, penalty, support, is_vertex)

    if problem.sigma is None:
        return answer(jnp.asarray(problem.penalty))
    # A noise ball is the lasso at the penalty that takes the residual to its edge.
    penalty = divide(frozen(problem.sigma), norm(info["dual"]))

    def overshoot(varied: Scalar) -> Scalar:
        residual = problem.y - problem.A.matvec(answer(varied))
        return (inner(residual, residual) - jnp.square(problem.sigma)) / 2

    def solve(slope, b: Scalar) -> Scalar:
        return b * divide(penalty > 0, slope(jnp.ones_like(b)))

    import jax

    return answer(jax.lax.custom_root(overshoot, penalty, lambda _, known: known, solve))


def _stands_out(magnitudes: Array) -> Bool[Array, " N"]:
    """The entries above what an iteration leaves behind of a zero."""
    return magnitudes > 10 * default_rtol(magnitudes.dtype) * magnitudes.max()


def _lasso(
    problem: Problem, x: Signal, penalty: Scalar, support: Support, is_vertex: bool
) -> Signal:
    """On its support, x solves A* (y - Ax) = penalty w sign(x)."""
    A, y = problem.A, problem.y

    def shrinkage(x: Array, weights: Array) -> Array:
        return (
            penalty
            * weights
            * (divide(x, problem.magnitudes(x)) if jnp.iscomplexobj(x) else frozen(jnp.sign(x)))
        )

    if A.matrix is None or not is_vertex:

        def slope(x: Signal) -> Signal:
            return A.rmatvec(A.matvec(x) - y) + shrinkage(x, problem.weights)

        return x + _tangent_of(root_on_support(slope, x, support, symmetric=True))
    used = support.positions < len(x)
    atoms = jnp.where(used[:, None], A.operator.columns(support.positions).T, 0)

    def listed_slope(z: Array) -> Array:
        return matmul(atoms, matmul(z, atoms) - y) + shrinkage(z, support.gather(problem.weights))

    return support.scatter(root_of(listed_slope, support.gather(x), symmetric=True, small=True))


def _tangent_of(x: Array) -> Array:
    return x - frozen(x)


def _saddle_point(
    problem: Problem, x: Signal, dual: Measurements, subgradient: Coefficients | None
) -> Signal:
    """x with its duals, which need not be unique: the least-squares solve leaves them alone."""
    fixed, m, n = frozen(problem), len(dual), len(x)
    if subgradient is None:
        subgradient = fixed.A.rmatvec(dual)
    magnitudes = fixed.magnitudes(fixed.analyse(x))
    active = _stands_out(magnitudes)
    free = _stands_out(x) if problem.nonnegative else jnp.ones(n, bool)
    # The duals in the units of x, and each equation scaled to a slope of at most 1.
    unit = divide(norm(magnitudes), norm(subgradient))
    unit = jnp.where(unit > 0, unit, 1)
    stiffness = divide(magnitudes, magnitudes + unit * fixed.weights)
    curved = jnp.iscomplexobj(subgradient) or problem.groups > 1
    slack = fixed.sigma >= norm(fixed.y - fixed.A.matvec(x)) * 1.001
    give = divide(fixed.sigma, unit * norm(dual))

    def conditions(point: Array) -> Array:
        x, v, u = jnp.split(point, [n, n + m])
        if not jnp.iscomplexobj(dual):
            x, v, spare = x.real, v.real, jnp.concatenate([x, v]) - jnp.concatenate([x, v]).real
        else:
            spare = jnp.zeros(n + m, point.dtype)
        z = problem.analyse(x)
        balance = jnp.where(free, problem.A.rmatvec(v) - problem.synthesise(u), x)
        fit = (problem.A.matvec(x) - problem.y + problem.sigma * divide(v, norm(v))) / (1 + give)
        sign = divide(z, problem.magnitudes(z))
        aligned = u - unit * problem.weights * (sign if curved else frozen(sign))
        aligned = jnp.where(active, aligned * (stiffness if curved else 1), -z)
        return jnp.concatenate(
            [
                jnp.concatenate([balance, jnp.where(slack & (fixed.sigma > 0), v, fit)]) + spare,
                aligned,
            ]
        )

    point = jnp.concatenate([x, unit * dual, unit * subgradient])
    moved = root_of(conditions, point, symmetric=False)[:n]
    return moved if jnp.iscomplexobj(x) else moved.real
