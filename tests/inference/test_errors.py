"""Sources of error combine into one interval, and linear functions keep the joint errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from shapsens._inference.errors import Error, Estimate, covariance
from shapsens._inference.jackknife import GroupMeans, pulls_of


def mean_of(values):
    sums = GroupMeans(len(values))
    sums.add({"mean": values}, np.arange(len(values)))
    resampled = sums.resampled()["mean"]
    factors = np.stack([pulls_of(resampled)] * 2)
    error = Error(covariance(factors), len(values) - 1, factors=factors)
    return Estimate(resampled[0], {"runs": error})


def test_a_difference_gets_the_interval_of_a_paired_t_test():
    a, b = np.random.default_rng(0).normal(size=(2, 12)).cumsum(axis=0)
    gap = mean_of(np.column_stack([a, b])).combined(np.array([[1.0, -1.0]]), axis=-1)
    assert_allclose(gap.interval(0.9)[0], stats.ttest_rel(a, b).confidence_interval(0.9))


def test_two_sources_give_welchs_interval():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=5), rng.normal(0, 3, 20)
    errors = {
        name: Error(x.var(ddof=1) / len(x), len(x) - 1) for name, x in [("runs", a), ("rows", b)]
    }
    interval = Estimate(np.array([a.mean() - b.mean()]), errors).interval(0.95)[0]
    assert_allclose(interval, stats.ttest_ind(a, b, equal_var=False).confidence_interval())


def test_bounds_change_sides_under_a_negative_weight_and_unweighted_gaps_do_not_spread():
    bound = Error(above=np.array([0.1, 0.2, 0.4]))
    estimate = Estimate(np.array([0.5, 0.25, np.nan]), {"unseen": bound})
    gap = estimate.combined(np.array([[1.0, -1.0, 0.0]]), axis=0)
    assert gap.interval(0.95)[0] == pytest.approx([0.05, 0.35])


@pytest.mark.parametrize(("source", "expected"), [("unseen", 0.5), ("surrogate", 0.7)])
def test_confidence_limits_add_in_squares_and_bounds_in_full(source, expected):
    errors = {"runs": Error((0.3 / stats.norm.ppf(0.975)) ** 2), source: Error(above=0.4)}
    assert_allclose(Estimate(np.zeros(1), errors).interval(0.95)[0], [-0.3, expected])
