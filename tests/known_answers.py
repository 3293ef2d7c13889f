"""Comparing fitted shares with known answers, at a tolerance set by their own errors."""

import numpy as np
from scipy import stats

from shapsens import ProportionalMarginalEffects, ShapleyEffects, SobolIndices

ESTIMATORS = [ShapleyEffects, ProportionalMarginalEffects, SobolIndices]
UNIFORMS = [stats.uniform()] * 3
LIN_SHARES = np.array([0.2, 0.8, 0])
# Errors from eight replicates follow Student's t, whose tails are long.
N_STDERRS = 6


def lin(X):
    X = np.asarray(X, dtype=float)
    return X[:, 0] + 2 * X[:, 1]


def fit(estimator, model, sampler=None, X=None, y=None, **params):
    return estimator(model, sampler, **{"random_state": 0, **params}).fit(X, y)


def headline(fitted):
    return "total_order" if isinstance(fitted, SobolIndices) else "effects"


def shares(fitted):
    return getattr(fitted, f"{headline(fitted)}_")


def assert_near(fitted, truth, most_stderr, name=None, slack=1e-6, at=...):
    """`most_stderr` keeps a wide error from excusing a wrong value; `slack` allows for bias."""
    name = name or headline(fitted)
    value, stderr = (np.asarray(getattr(fitted, name + end))[at] for end in ("_", "_stderr_"))
    report = f"{name} is {value} ± {stderr}, not {truth}"
    assert value.shape == np.shape(truth), report
    assert (np.abs(value - truth) <= N_STDERRS * stderr + slack).all(), report
    assert (stderr <= most_stderr).all(), report


def assert_solves(fitted, problem, most_stderr, slack=1e-6):
    """Every index that both have. Those that come on the side may be four times as noisy."""
    is_pme = isinstance(fitted, ProportionalMarginalEffects)
    answers = {
        "effects": problem.pme if is_pme else problem.shapley_effects,
        "shapley_effects": problem.shapley_effects,
        "first_order": problem.first_order,
        "total_order": problem.total_order,
        "coalition_values": problem.coalition_values,
    }
    for name, truth in answers.items():
        if truth is not None and hasattr(fitted, f"{name}_"):
            bound = most_stderr * (1 if name == headline(fitted) else 4)
            assert_near(fitted, truth, bound, name, slack)
    variance = problem.variance
    assert_near(fitted, variance, 4 * most_stderr * variance, "variance", slack * variance)


class Counted:
    """A model that counts the rows that it is given."""

    def __init__(self, model):
        self.model, self.n_rows, self.largest = model, 0, 0

    def __call__(self, X):
        self.n_rows += len(X)
        self.largest = max(self.largest, len(X))
        return self.model(X)


class OwnSampler:
    """Hides a built-in sampler behind the interface of a user's own."""

    def __init__(self, sampler):
        self.sample, self.sample_conditional = sampler.sample, sampler.sample_conditional
