"""An exact method for real signals: an active set, under a penalty that falls to its goal.

For a set of columns with signs, the lasso's answer is a linear function of the penalty. Each step
moves towards that answer as far as the signs allow. Then the entry that reached zero leaves, or
else the column that most exceeds its bound joins. Unlike the homotopy, this need not visit every
breakpoint; and as each step lowers the objective, ties cannot make it cycle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxcs.core.loop import Control, Iterate, default_rtol, iterate, tolerance
from jaxcs.core.solution import Solution
from jaxcs.core.thresholding import position_of_largest
from jaxcs.operators.numerics import (
    divide,
    epsilon,
    inner,
    matmul,
    norm,
    rarely,
    root,
    varying_like,
)
from jaxcs.solvers.l1.factor import Factor, Row, added
from jaxcs.solvers.l1.problem import Problem, Scalar, gap, judged

# The penalty falls to this share of the strongest correlation when a column joins, or none does.
_FALL = 0.7
_IDLE_FALL = 0.5


class _Members(NamedTuple):
    """The active set. An empty place has index n; a member of weight zero has no sign."""

    factor: Factor
    indices: Int[Array, " c"]
    signs: Float[Array, " c"]
    values: Float[Array, " c"]


class _Path(NamedTuple):
    """What the next step needs to know.

    Attributes:
        correlation: A* r.
        level: The penalty for now, unless the goal is above it.
        penalty: The greater of the two.
        leaving: The place of the entry that stopped the last move, or -1.
        fitted: The columns span y. What they missed of it has been taken from `allowance`.
        arrived: No lower penalty can draw in a column that this one does not.
        spent: The penalty is too small to change the residual.
        noise: The rounding error to expect in a correlation, relative to |r|.
    """

    members: _Members
    correlation: Float[Array, " n"]
    level: Scalar
    penalty: Scalar
    leaving: Int[Array, ""]
    fitted: Bool[Array, ""]
    arrived: Bool[Array, ""]
    spent: Bool[Array, ""]
    allowance: Scalar
    noise: Scalar
    ended: Bool[Array, ""]


def active_set(problem: Problem, **control: Unpack[Control]) -> Solution:
    """Solve a polyhedral problem. `info["dual"]` is the dual point that proves it."""
    A, y = problem.A, problem.y
    (m, n), eps, capacity = A.shape, epsilon(y.dtype), min(A.shape)
    sizes, atol = problem.column_sizes(), control.get("atol", 0.0)
    # Entries that cost nothing join first.
    prices = jnp.maximum(problem.weights, eps * problem.least_weight())
    places = jnp.arange(capacity, dtype=jnp.int32)
    seldom = _cond if control.get("derivative") == "unrolled" else rarely

    def advance(state: Iterate, _: Array) -> Iterate:
        path, residual = state.memory, state.residual
        members, settled = path.members, path.leaving < 0
        error = _listed(path.correlation, members) - path.penalty * _slopes(problem, members)
        noise = 2 * jnp.max(divide(jnp.abs(error), _listed(sizes, members)))
        reach = problem.reach(path.correlation) - sizes * (noise + path.noise * norm(residual))
        ratios = (jnp.maximum(reach, 0) / prices).at[members.indices].set(0, mode="drop")
        index, top = position_of_largest(ratios), ratios.max()
        joins = settled & (top > path.penalty * (1 + default_rtol(y.dtype) / 4))
        idle = settled & ~joins
        last = idle & (path.arrived | (path.spent & (top == 0)))
        level = jnp.where(joins & ~path.fitted, jnp.minimum(path.level, _FALL * top), path.level)
        level = jnp.where(idle & ~last, jnp.maximum(_IDLE_FALL * top, level / 100), level)
        penalty = jnp.where(path.penalty > path.level, path.penalty, level)

        sign = jnp.sign(path.correlation[index]) * joins
        excess = jnp.abs(path.correlation[index]) - path.penalty * problem.weights[index]
        atom = sign * A.column(index)
        members, residual, correlation, refused = _exchange(
            members, residual, path, atom, index, sign, excess, problem.weights[index] > 0, sizes
        )

        factor, slopes = members.factor, _slopes(problem, members)
        along = matmul(factor.basis, residual)
        beyond = residual - matmul(along, factor.basis)
        # Starting from the correlations themselves mends the errors of earlier steps.
        move = matmul(factor.inverse, _listed(correlation, members) - penalty * slopes)
        rate = jnp.where(jnp.any(slopes != 0), (along - move) / penalty, 0)
        missed = norm(beyond)
        fitted = missed <= path.allowance + 8 * eps * norm(residual)
        allowance = jnp.maximum(path.allowance - fitted * missed, 0)
        beyond, missed = jnp.where(fitted, 0, beyond), jnp.where(fitted, 0, missed)
        goal = _goal(problem, missed, norm(rate))
        aim = jnp.where(last, goal, jnp.maximum(goal, level))
        move = move + (penalty - aim) * rate

        change = matmul(move, factor.inverse)
        target = members.values + change
        blocked = members.signs * target < 0
        blocked &= ~(last & problem.negligible(target, _listed(sizes, members)))
        share, leaving = _first_zero(members, change, blocked)
        share = jnp.where(leaving < 0, 1, share)
        members = members._replace(values=members.values + share * change)
        residual = beyond + matmul(along - share * move, factor.basis)
        reached = jnp.maximum(penalty + share * (aim - penalty), eps * penalty)
        level, aim = jnp.where(last, reached, level), jnp.where(last, reached, aim)
        ended = last & (leaving < 0)
        x = jnp.zeros(n, y.dtype).at[members.indices].set(members.values, mode="drop")
        x, residual, info = seldom(
            ended,
            lambda: _conclude(problem, members, beyond, rate, goal, atol, sizes),
            (x, residual, state.info),
        )
        free = False if problem.sigma is None else (missed <= problem.sigma) & (norm(rate) == 0)
        path = _Path(
            members,
            A.rmatvec(residual),
            level,
            jnp.where(free, jnp.finfo(y.dtype).max ** 0.5, aim),
            leaving,
            fitted,
            arrived=fitted | free | (goal >= level),
            spent=aim * norm(rate) <= eps * missed,
            allowance=allowance,
            noise=jnp.where(refused, 4 * path.noise, path.noise),
            ended=ended,
        )
        return Iterate(x, residual, memory=path, info=info, products=5 * ended)

    def _exchange(members, residual, path, atom, index, sign, excess, signed, sizes):
        row = members.factor.reduced(Row(atom, jnp.zeros(capacity, y.dtype)))
        depth = inner(row.vector, row.vector)
        dependent = depth < eps**0.5 * inner(atom, atom)

        def make_room(members, row):
            pull = row.combination * _listed(sizes, members)
            blocked = members.signs * pull < -(eps**0.5) * jnp.max(jnp.abs(pull))
            length, place = _first_zero(members, row.combination, blocked)
            swaps = dependent & (place >= 0) & (length * depth < excess)
            length = jnp.where(swaps, length, 0)
            place = jnp.where(swaps, place, path.leaving)
            gone = places == place
            members = _Members(
                members.factor.without(place),
                jnp.where(gone, n, members.indices),
                jnp.where(gone, 0, members.signs),
                jnp.where(gone, 0, members.values + length * row.combination),
            )
            shift = length * row.vector
            row = members.factor.reduced(Row(atom, jnp.zeros_like(row.combination)))
            return members, row, length, shift

        zero = jnp.zeros_like(depth)
        members, row, length, shift = lax.cond(
            dependent | (path.leaving >= 0),
            make_room,
            lambda members, row: varying_like((members, row, zero, jnp.zeros_like(atom)), atom),
            members,
            row,
        )
        row = members.factor.reduced(row)
        place = jnp.min(jnp.where(members.indices == n, places, capacity))
        admitted = (place < capacity) & (norm(row.vector) > 64 * eps * norm(atom))
        here = admitted & (places == place)
        row = Row(admitted * row.vector, admitted * row.combination + here * sign)
        members = _Members(
            members.factor.joined(place, row),
            jnp.where(here, index, members.indices),
            jnp.where(here, sign * (signed | problem.nonnegative), members.signs),
            jnp.where(here, sign * length, members.values),
        )
        correlation = added(path.correlation, index, -sign * inner(atom, shift))
        return members, residual - shift, correlation, (sign != 0) & ~admitted

    correlation = A.rmatvec(y)
    top = jnp.max(problem.reach(correlation) / prices)
    level = jnp.where(top > 0, _FALL * top, 1)
    goal = _goal(problem, norm(y), jnp.zeros_like(top))
    free = False if problem.sigma is None else norm(y) <= problem.sigma
    zeros, no = jnp.zeros(capacity, y.dtype), jnp.asarray(False)
    factor = Factor(jnp.zeros((capacity, m), y.dtype), jnp.zeros((capacity, capacity), y.dtype))
    path = _Path(
        _Members(factor, jnp.full(capacity, n, jnp.int32), zeros, zeros),
        correlation,
        level,
        jnp.where(free, jnp.finfo(y.dtype).max ** 0.5, jnp.maximum(level, goal)),
        leaving=jnp.int32(-1),
        fitted=no,
        arrived=free | (goal >= level),
        spent=~no,
        allowance=jnp.minimum(tolerance(y, None, 0), tolerance(y, control.get("rtol"), atol)) / 2,
        noise=jnp.asarray(4 * eps, y.dtype),
        ended=no,
    )
    info = {"gap": jnp.ones_like(top), "dual": jnp.zeros_like(y)}
    found = iterate(
        advance,
        Iterate(jnp.zeros_like(correlation), y, memory=path, info=info, products=1),
        y,
        optimal=lambda state, rtol: state.memory.ended & (state.info["gap"] <= rtol),
        finished=lambda state: state.memory.ended,
        products_per_step=1,
        default_steps=12 * capacity + 100,
        **control,
    )
    return judged(found)


def _cond(needed: Bool[Array, ""], repair: Callable[[], Any], usual: Any) -> Any:
    """`rarely`, in a form that reverse mode can pass through."""
    return lax.cond(needed, repair, lambda: varying_like(usual, needed))


def _listed(values: Float[Array, " n"], members: _Members) -> Float[Array, " c"]:
    return values.at[members.indices].get(mode="fill", fill_value=0)


def _slopes(problem: Problem, members: _Members) -> Float[Array, " c"]:
    """The objective's gradient on the members."""
    return members.signs * _listed(problem.weights, members)


def _goal(problem: Problem, missed: Scalar, rate: Scalar) -> Scalar:
    """The penalty that the problem asks for, given that |r|^2 = missed^2 + (penalty rate)^2."""
    if problem.sigma is None:
        return jnp.asarray(problem.penalty)
    return divide(root(jnp.maximum((problem.sigma - missed) * (problem.sigma + missed), 0)), rate)


def _first_zero(
    members: _Members, change: Float[Array, " c"], blocked: Bool[Array, " c"]
) -> tuple[Scalar, Int[Array, ""]]:
    """How much of `change` takes the first blocked entry to zero, and its place, or -1."""
    far = jnp.finfo(change.dtype).max
    lengths = divide(jnp.maximum(members.signs * members.values, 0), jnp.abs(change))
    lengths = jnp.where(blocked, lengths, far)
    length = lengths.min()
    return jnp.where(length < far, length, 0), jnp.where(
        length < far, position_of_largest(-lengths), -1
    )


def _conclude(
    problem: Problem,
    members: _Members,
    beyond: Float[Array, " m"],
    rate: Float[Array, " c"],
    penalty: Scalar,
    atol: Any,
    sizes: Float[Array, " n"],
) -> tuple[Array, Array, dict[str, Array]]:
    """Refine the answer and its dual against A and y themselves, and test them."""
    A, y, (basis, inverse) = problem.A, problem.y, members.factor
    # The lasso's dual is its residual; that of a constraint is the residual per unit of penalty.
    if problem.sigma is None:
        unit, scale, dual = penalty, 1, beyond
    else:
        unit, scale, dual = 1, penalty, divide(beyond, penalty)
    dual = dual + unit * matmul(rate, basis)
    error = unit * _slopes(problem, members) - _listed(A.rmatvec(dual), members)
    dual = dual + matmul(matmul(inverse, error), basis)

    def spread(values: Float[Array, " c"]) -> Float[Array, " n"]:
        return jnp.zeros_like(sizes).at[members.indices].set(values, mode="drop")

    error = y - A.matvec(spread(members.values)) - scale * dual
    x = spread(members.values + matmul(matmul(basis, error), inverse))
    x = jnp.where(problem.negligible(x, sizes) | (problem.nonnegative & (x < 0)), 0, x)
    residual = y - A.matvec(x)
    return x, residual, {"gap": gap(problem, x, residual, dual, atol, sizes=sizes), "dual": dual}
