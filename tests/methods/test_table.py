"""The default on a table: its learnt law, its stopping rule and what it spends on PME."""

import numpy as np
import pytest
from known_answers import ESTIMATORS, assert_near, fit
from numpy.testing import assert_allclose

from shapsens import ProportionalMarginalEffects, ShapleyEffects, games, problems
from shapsens._inference.indices import all_coalitions
from shapsens.methods._table.pme.shrinkage import Shrinkage

CHAIN = problems.linear_gaussian(
    [1, 0.8, 0, -0.6, 0.4, 0, 0.2], 0.6 ** np.abs(np.subtract.outer(range(7), range(7)))
)


def test_a_close_linear_relation_is_not_blurred():
    """x2 is x1 but for a small gap, which is all that the model reads."""
    rng = np.random.default_rng(0)
    first = rng.normal(size=600) + 4 * (rng.random(600) < 0.5)
    X = np.c_[first, first + 0.05 * rng.normal(size=600), rng.normal(size=600)]
    fitted = fit(ShapleyEffects, lambda X: 20 * (X[:, 1] - X[:, 0]) + X[:, 2], X=X)
    assert_near(fitted, [0.25, 0.25, 0.5], 0.04)


def test_more_runs_do_not_help_once_the_summary_says_so():
    X = CHAIN.sampler.sample(400, rng=0)
    stopped = fit(ShapleyEffects, CHAIN.model, X=X)
    assert "more runs would not help" in " ".join(stopped.summary().split())
    longer = fit(ShapleyEffects, CHAIN.model, X=X, n_samples=16 * stopped.n_samples_)
    norms = [np.linalg.norm(each.effects_stderr_) for each in (stopped, longer)]
    assert norms[0] < 1.2 * norms[1]
    assert np.linalg.norm(stopped.effects_ - longer.effects_) < norms[1]


def test_pme_has_its_table_of_coalitions_and_exact_zeros():
    fitted = fit(ProportionalMarginalEffects, CHAIN.model, X=CHAIN.sampler.sample(1500, rng=1))
    assert_near(fitted, CHAIN.pme, 0.03)
    assert (fitted.effects_[[2, 5]] == 0).all()
    assert_near(fitted, CHAIN.coalition_values, 0.4, "coalition_values")
    assert_allclose(fitted.coalition_values_, CHAIN.coalition_values, atol=0.1)
    assert_allclose(games.proportional_values(fitted.coalition_values_), fitted.effects_, atol=1e-9)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("n_samples", [16, 256])
def test_a_sample_size_costs_no_more_than_under_a_known_law(estimator, n_samples):
    problem = problems.linear_gaussian()
    cap = fit(estimator, problem.model, problem.sampler, n_samples=n_samples).n_evaluations_
    X = problem.sampler.sample(3000, rng=0)
    fitted = fit(estimator, problem.model, X=X, n_samples=n_samples, max_evaluations=cap)
    assert fitted.n_samples_ == n_samples
    assert fitted.n_evaluations_ <= cap


@pytest.mark.parametrize(("tries", "expected"), [(0, 0.5), (10**7, 0.3)])
def test_a_set_follows_its_subsets_until_it_has_runs_of_its_own(tries, expected):
    rough = (all_coalitions(3) @ [0.2, 0.3, 0.5])[None]
    measured = np.repeat(rough[None], 9, axis=0)
    measured[..., 0b011] = 0.3 * bool(tries)
    counts = np.where(np.arange(8) == 0b011, tries, 10**7)
    table = Shrinkage(measured, counts, rough, np.arange(8)[None] == 0)(measured[0])
    assert table[0, 0b011] == pytest.approx(expected, abs=1e-3)


def test_pme_of_data_alone_doubts_near_copies_only_if_its_surrogate_is_unsure():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 1)) + 0.02 * rng.normal(size=(150, 3))
    exact, rough = (
        fit(ProportionalMarginalEffects, None, X=X, y=X[:, 0] + wave, n_samples=1024)
        for wave in (0, 0.5 * np.sin(40 * X[:, 0]))
    )
    assert exact.effects_interval_[1:, 1].max() < 0.01
    assert rough.effects_interval_[:, 1].min() > 0.1
