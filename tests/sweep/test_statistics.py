import numpy as np
import pytest
from scipy import special, stats

from jaxcs.sweep import adaptive, statistics

K = np.arange(2.0, 65, 2)
RATES = special.expit((47 - K) / 3.5)


@pytest.mark.parametrize(("successes", "trials"), [(0, 1), (0, 50), (7, 20), (199, 200), (9, 9)])
def test_intervals_are_scipys(successes, trials):
    test = stats.binomtest(successes, trials)
    assert statistics.wilson(successes, trials)[1:] == pytest.approx(
        test.proportion_ci(method="wilson")
    )
    assert statistics.exact_bounds(successes, trials) == pytest.approx(test.proportion_ci())
    assert statistics.mcnemar(successes, trials - successes) == pytest.approx(test.pvalue)


def test_solvers_that_never_differ_have_no_gap():
    assert statistics.mcnemar(0, 0) == 1
    gap = statistics.paired_difference(0, 0, 100)
    assert gap.value == 0
    assert -0.03 < gap.low < 0 < gap.high < 0.03


def test_the_paired_interval_covers_the_true_gap():
    draws = np.random.default_rng(0).multinomial(80, [0.15, 0.05, 0.8], size=2000)
    gaps = [statistics.paired_difference(wins, losses, 80) for wins, losses, _ in draws]
    assert np.mean([gap.low <= 0.1 <= gap.high for gap in gaps]) == pytest.approx(0.95, abs=0.02)


def test_a_transition_is_interpolated_in_either_direction():
    successes, trials = np.array([100, 80, 20, 0]), np.full(4, 100)
    falling = statistics.transition(np.array([1.0, 2, 3, 4]), successes, trials, 0.5)
    rising = statistics.transition(np.array([9.0, 8, 7, 6]), successes, trials, 0.5)
    assert falling.low < falling.value == 2.5 < falling.high
    assert rising == pytest.approx((7.5, 10 - falling.high, 10 - falling.low))


def test_what_the_grid_does_not_show_is_left_open():
    x, trials = np.array([1.0, 2]), np.full(2, 100)
    assert np.isnan(statistics.transition(x, np.array([100, 90]), trials, 0.5).value)
    # 100 of 100 does not prove a rate of 99%.
    value, low, high = statistics.transition(x, np.array([100, 50]), trials, 0.99)
    assert np.isnan(low)
    assert value < high


@pytest.mark.parametrize("level", [0.5, 0.99])
def test_a_transitions_interval_covers_the_true_one(level):
    truth, random = 47 - 3.5 * special.logit(level), np.random.default_rng(1)
    trials = np.full(len(K), 1000)
    found = [
        statistics.transition(K, random.binomial(trials, RATES), trials, level) for _ in range(300)
    ]
    assert np.mean([low <= truth <= high for _, low, high in found]) >= 0.93


def test_adaptive_rounds_reach_the_full_grids_precision_with_a_fifth_of_its_trials():
    random, widths, costs, covered = np.random.default_rng(2), [], [], []
    for _ in range(60):
        tally = (random.random((len(K), 1000)) < RATES[:, None]).cumsum(axis=1)
        trials, wanted = 0, np.full(len(K), adaptive.first_round(1000))
        while not np.array_equal(trials, wanted):
            trials = wanted
            successes = tally[np.arange(len(K)), trials - 1]
            wanted = adaptive.refine(successes, trials, [0.5], 1000)
        few = statistics.transition(K, successes, trials, 0.5)
        full = statistics.transition(K, tally[:, -1], np.full(len(K), 1000), 0.5)
        widths.append((few.high - few.low) / (full.high - full.low))
        costs.append(trials.sum() / tally.size)
        covered.append(few.low <= 47 <= few.high)
    assert max(widths) < 1.05
    assert max(costs) < 0.2
    assert np.mean(covered) > 0.9


def test_a_run_that_broke_down_ranks_as_the_worst():
    found = statistics.quantiles(np.array([np.nan, 1, 2, 3, np.inf]), [0, 0.5, 1])
    assert found.tolist() == [1, 3, np.inf]
