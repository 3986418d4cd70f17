"""Deciding how many trials each cell gets."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxcs.sweep import statistics, tables
from jaxcs.sweep.plan import Plan
from jaxcs.sweep.store import Store

_GROWTH = 4


def targets(plan: Plan, store: Store) -> Iterator[np.ndarray]:
    """The trials that each cell should have, round by round; the caller runs them in between.

    A round looks only at the trials that earlier rounds asked for, so that a resumed sweep takes
    the same path.
    """
    first = first_round(plan.trials) if plan.adaptive else plan.trials
    counts = np.where(plan.possible, first, 0)
    yield counts
    while plan.adaptive:
        wanted = counts.copy()
        for curve in tables.curves(plan, plan.along):
            for method in range(len(plan.methods)):
                points = curve.points[plan.possible[curve.points, method]]
                own = counts[points, method]
                cells = zip(points, own, strict=True)
                passed = [tables.read_cell(plan, store, p, method, n)["success"] for p, n in cells]
                successes = np.array([outcomes.sum() for outcomes in passed])
                wanted[points, method] = refine(successes, own, plan.levels or [0.5], plan.trials)
        if np.array_equal(wanted, counts):
            return
        counts = wanted
        yield counts


def first_round(most: int) -> int:
    """The trials that every point gets."""
    return min(most, max(4, -(-most // _GROWTH**3)))


def refine(
    successes: np.ndarray, trials: np.ndarray, levels: Sequence[float], most: int
) -> np.ndarray:
    """The next round's trials along one curve, whose points run from easy to hard.

    A transition's interval is set by the points from the crossing outwards to the first one, on
    each side, that is clearly on that side of the level. Those get `most` trials in the end.
    """
    wanted = trials.copy()
    if not len(trials):
        return wanted
    lower, upper = statistics.exact_bounds(successes, trials)
    rates = statistics.falling_fit(successes, trials)
    for level in levels:
        above = int(np.sum(rates >= level))
        # Past a point that never fails, or never succeeds, no other can say more.
        easy = range(above - 1, -1, -1), (lower > level) | (successes == trials)
        hard = range(above, len(trials)), (upper < level) | (successes == 0)
        for side, settled in (easy, hard):
            point = next((p for p in side if trials[p] < most or settled[p]), None)
            if point is not None:
                wanted[point] = min(most, _GROWTH * trials[point])
    return wanted
