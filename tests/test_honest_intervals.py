"""Cases in which a confident number would be a wrong one."""

import numpy as np
import pandas as pd
import pytest
from known_answers import fit
from scipy import stats

from shapsens import ProportionalMarginalEffects, ShapleyEffects, problems
from shapsens.methods._expansion.basis import smooth_basis, stepped_basis


def covers(fitted, truth):
    low, high = fitted.effects_interval_.T
    return (low <= truth) & (truth <= high)


@pytest.mark.parametrize("power", [0, 1, 2, 4])
def test_smooth_bases_are_orthonormal(power):
    scores, step = np.linspace(-9, 9, 7001, retstep=True)
    values = np.vstack([np.ones(len(scores)), smooth_basis(power, 30)(scores, normal=True)])
    gram = values * stats.norm.pdf(scores) * step @ values.T
    np.testing.assert_allclose(gram, np.eye(31), atol=1e-7)


@pytest.mark.parametrize(("rarest", "n_functions"), [(0, 4), (0.05, 2), (0.9, 1)])
def test_stepped_bases_are_orthonormal_and_lump_rare_values(rarest, n_functions):
    chances = np.array([0.5, 0.3, 0.19, 0.009, 0.001])
    basis = stepped_basis(tuple(chances.cumsum()[:-1]), rarest)
    values = np.vstack([np.ones(5), basis(chances.cumsum() - chances / 2, normal=False)])
    np.testing.assert_allclose(values * chances @ values.T, np.eye(1 + n_functions), atol=1e-12)


def test_rare_counts_do_not_fool_the_control_variate():
    counts, law = np.arange(60), stats.poisson(3)
    parts = np.array([3 - (np.sqrt(counts) @ law.pmf(counts)) ** 2, 1 / 3])
    inputs = [law, stats.uniform(0, 2)]

    def model(X):
        return np.sqrt(X[:, 0]) + X[:, 1]

    fits = [fit(ShapleyEffects, model, inputs, n_samples=256, random_state=s) for s in range(20)]
    assert sum(covers(fitted, parts / parts.sum())[0] for fitted in fits) >= 16


def test_steps_in_unbounded_inputs_do_not_blow_up_in_the_tails():
    chances = stats.norm.sf([0.3, -0.5, 1.0])
    parts = np.array([4, 1, 2.25]) * chances * (1 - chances)

    def model(X):
        return (np.array([0.3, -0.5, 1.0]) < X) @ np.array([2, 1, 1.5])

    for seed in range(8):
        fitted = fit(ShapleyEffects, model, [stats.norm()] * 3, n_samples=512, random_state=seed)
        # Plain chains have a standard error of 0.04 here.
        np.testing.assert_allclose(fitted.effects_, parts / parts.sum(), atol=0.025)


def test_a_short_walk_allows_for_where_it_started():
    problem = problems.linear_gaussian(np.arange(1.0, 13), 0.98 + 0.02 * np.eye(12))
    fitted = fit(ProportionalMarginalEffects, problem.model, problem.sampler, n_samples=1024)
    reach = np.diff(fitted.effects_interval_)[:, 0] / 2
    assert covers(fitted, problem.pme).all()
    assert reach[-1] > 3 * fitted.effects_stderr_[-1]


@pytest.mark.parametrize("seed", range(4))
def test_the_rows_are_not_blamed_before_they_recur(seed):
    rng = np.random.default_rng(seed)
    X = rng.lognormal(size=(600, 4))
    X[:, 1] = (X[:, 0] - 1) ** 2 + rng.random(600)
    fitted = fit(ShapleyEffects, lambda X: X.sum(axis=1), X=X, random_state=seed)
    assert "rows limit" in fitted.summary()
    assert fitted.n_samples_ >= 2 * len(X)


def test_a_categorical_target_is_classes_not_numbers():
    X = np.random.default_rng(0).random((200, 2))
    y = pd.Series((3 * X[:, 0]).astype(int), dtype="category")
    fitted = fit(ShapleyEffects, None, X=X, y=y, method="knn")
    assert fitted.output_names_ == ["P(0)", "P(1)", "P(2)"]
    assert (fitted.effects_[:, 0] > 0.85).all()
