"""Main effects, directions, differences, ranks and pooled errors, against known answers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression

from shapsens import ProportionalMarginalEffects, ShapleyEffects, SobolIndices
from shapsens._inference.errors import Error, Estimate
from shapsens._inference.pairs import rank_intervals
from shapsens.plotting import MainEffectsDisplay
from shapsens.samplers import Categorical, Empirical, MultivariateNormal

LAW = [stats.norm()] * 4
COV = np.eye(4) + 0.8 * (np.add.outer(range(4), range(4)) == 1)
COPULA = MultivariateNormal(np.zeros(4), COV)
ROWS = COPULA.sample(1500, rng=0)


def model(X):
    return 2 * X[:, 0] - X[:, 1] + X[:, 2] ** 2 - 1 + X[:, 0] * X[:, 3] / 2


def true_curve(j, x, rho):
    return [(2 - rho) * x, (2 * rho - 1) * x, x**2 - 1, 0 * x][j]


def quick(*arguments, kind=ShapleyEffects, **options):
    return kind(*arguments, **{"n_samples": 512, "random_state": 0, **options})


def covered(curve, truth):
    return (curve.interval[..., 0] <= truth) & (truth <= curve.interval[..., 1])


def by_design(law):
    design = quick(None, law).design()
    return quick().fit_design(design, model(design.X))


@pytest.mark.parametrize(
    ("fit", "rho"),
    [
        (lambda: quick(model, LAW).fit(), 0),
        (lambda: quick(model, LAW, kind=SobolIndices).fit(), 0),
        (lambda: quick(model, LAW, kind=ProportionalMarginalEffects).fit(), 0),
        (lambda: quick(model, LAW, method="winding_stairs").fit(), 0),
        (lambda: quick(model, COPULA, method="double_loop").fit(), 0.8),
        (lambda: quick(model, COPULA, method="knn", n_samples=1500).fit(), 0.8),
        (lambda: by_design(COPULA), 0.8),
        (lambda: quick(model).fit(ROWS), 0.8),
        (lambda: quick(model, method="goda", n_samples=1500).fit(ROWS), 0.8),
        (lambda: quick(model, Empirical(independent=True)).fit(ROWS), 0),
        (lambda: quick(method="knn").fit(ROWS, model(ROWS)), 0.8),
    ],
)
def test_curves_and_directions_on_every_route(fit, rho):
    fitted, hits = fit(), []
    for j in range(4):
        curve = fitted.main_effect(j)
        assert (np.diff(curve.values) > 0).all()
        assert np.median(np.diff(curve.interval)) < 1.0
        hits.append(covered(curve, true_curve(j, curve.values, rho)))
    assert np.concatenate(hits).mean() > 0.8
    assert_array_equal(fitted.direction_, [1, 1 if rho else -1, 0, 0])


@pytest.mark.parametrize("kind", [ShapleyEffects, SobolIndices])
def test_faint_inputs_beside_a_step_have_their_own_directions(kind):
    def faint(X):
        return 1e-3 * (np.sin(2 * X[:, 0]) - X[:, 1]) - (X[:, 2] > 1) * np.exp(X[:, 3])

    assert_array_equal(
        quick(faint, LAW * 2, kind=kind).fit().direction_, [0, -1, -1, -1, 0, 0, 0, 0]
    )


@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1), (0, 1e-13), (0, 1e100)])
def test_curves_follow_the_outputs_units(offset, unit):
    plain, moved = quick(model, LAW).fit(), quick(lambda X: offset + unit * model(X), LAW).fit()
    found = (moved.main_effect(2).interval - offset) / unit
    assert_allclose(found, plain.main_effect(2).interval, atol=1e-3)


def test_linear_gives_its_closed_form():
    def plane(X):
        return 5 + 2 * X[:, 0] - X[:, 1]

    exact = quick(plane, MultivariateNormal([1, 0, 0, 0], COV), method="linear").fit()
    assert_allclose(exact.main_effect(1).mean, 7 + 0.6 * exact.main_effect(1).values)
    assert_array_equal(exact.direction_, [1, 1, 0, 0])
    law = {"load": stats.expon(), "wood": Categorical(["oak", "ash"], [0.25, 0.75]), "g": 9.8}
    labels = quick(lambda X: X["load"] + 4 * (X["wood"] == "oak"), law, method="linear").fit()
    wood = labels.main_effect("wood")
    assert dict(zip(wood.values, wood.mean, strict=True)) == pytest.approx({"ash": 1, "oak": 5})
    assert_allclose(labels.main_effect("g").mean, [2])
    line = np.polyfit(ROWS[:, 1], plane(ROWS), 1)
    for fitted in (quick(plane, method="linear"), quick(method="linear")):
        curve = fitted.fit(ROWS, plane(ROWS)).main_effect(1)
        assert_allclose(curve.mean, np.polyval(line, curve.values))
    partial = quick(plane, Empirical(independent=True), method="linear").fit(ROWS)
    curve = partial.main_effect(1)
    assert_allclose(curve.mean, 5 + 2 * ROWS[:, 0].mean() - curve.values)
    assert_allclose(np.diff(curve.interval) / 2, 1.96 * 2 / np.sqrt(len(ROWS)), rtol=0.3)
    assert_array_equal(partial.direction_, [1, -1, 0, 0])


def test_labels_counts_dates_and_missing_values():
    rng = np.random.default_rng(0)
    days, size = rng.integers(1000, size=900), rng.integers(3, size=900)
    X = pd.DataFrame(
        {
            "wood": rng.choice(["ash", "elm", "oak"], 900),
            "size": pd.Categorical.from_codes(size, ["S", "M", "L"], ordered=True),
            "bolts": rng.integers(2, 6, size=900),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
            "gap": np.where(rng.random(900) < 0.2, np.nan, rng.random(900)),
        }
    )
    y = (X["wood"] == "oak") + size - X["bolts"] / 2 + days / 500 + X["gap"].fillna(-1)
    fitted = SobolIndices(method="knn", random_state=0).fit(X, y)
    assert_array_equal(fitted.direction_, [0, 1, -1, 1, 1])
    for name in ["wood", "size", "bolts"]:
        means = y.groupby(X[name], observed=True).mean()
        assert fitted.main_effect(name).values.tolist() == means.index.tolist()
        assert_allclose(fitted.main_effect(name).mean, means)
    assert fitted.main_effect("day").values.dtype.kind == "M"
    gap = fitted.main_effect("gap")
    assert np.isnan(gap.values).tolist() == [False] * (len(gap.values) - 1) + [True]
    assert gap.mean[-1] == pytest.approx(y[X["gap"].isna()].mean())
    display = MainEffectsDisplay.from_estimator(fitted)
    panels = {ax.get_xlabel(): ax for ax in display.axes_}
    assert [tick.get_text() for tick in panels["size"].get_xticklabels()] == ["S", "M", "L"]
    assert_array_equal(panels["gap"].lines[0].get_ydata(), gap.mean[:-1])
    assert list(panels) == [X.columns[j] for j in np.argsort(-fitted.total_order_)]


def test_weights_move_a_curve_and_clusters_widen_its_band():
    rng = np.random.default_rng(0)
    X, sites = rng.normal(size=(1200, 2)), np.arange(1200) // 20
    X[:, 1] = 0.1 * X[:, 1] + rng.normal(size=60)[sites]
    analysis = quick(lambda X: X.sum(axis=1), method="knn")
    plain = analysis.fit(X).main_effect(0)
    weighted = analysis.fit(X, sample_weight=np.exp(X[:, 1] / 2)).main_effect(0)
    shift = np.average(X[:, 1], weights=np.exp(X[:, 1] / 2))
    assert np.median(weighted.mean - weighted.values) == pytest.approx(shift, abs=0.08)
    clustered = analysis.fit(X, clusters=sites).main_effect(0)
    assert np.diff(clustered.interval).min() > 2 * np.diff(plain.interval).min()


def test_an_events_curve_is_its_conditional_probability():
    fitted = quick(lambda X: X[:, 0] - X[:, 1], LAW[:2], event=">0.5", n_samples=2048).fit()
    curve, p = fitted.main_effect(0), stats.norm.sf(0.5 / np.sqrt(2))
    assert covered(curve, stats.norm.sf(0.5 - curve.values)).mean() > 0.8
    assert 0 <= curve.interval.min() < curve.interval.max() <= 1
    assert_array_equal(fitted.direction_, [1, -1])
    assert fitted.probability_ == pytest.approx(p, abs=4 * fitted.probability_stderr_)
    assert "of the event output > 0.5" in fitted.summary()
    assert f"Probability of the event: {fitted.probability_:.3g} [" in fitted.summary()


def test_failed_runs_and_a_sampler_that_ignores_its_generator_leave_the_curves_right():
    class Careless:
        rng = np.random.default_rng(0)

        def sample(self, n, rng):
            return self.rng.normal(size=(n, 2))

        def sample_conditional(self, X, given, rng):
            return np.where(given, X, self.sample(len(X), rng))

    def flaky(X):
        return np.where(X[:, 1] * 1e6 % 1 < 0.02, np.nan, X[:, 0])

    with pytest.warns(UserWarning, match="runs failed"):
        fitted = quick(flaky, Careless(), method="goda", on_failure="drop").fit()
    assert_allclose(fitted.main_effect(0).mean, fitted.main_effect(0).values, atol=1e-6)


def test_several_outputs_labels_and_groups():
    def outputs(X):
        return np.c_[X["a"] + (X["wood"] == "oak"), X["b"] - X["a"], 0 * X["a"] + 7]

    law = dict.fromkeys("abc", stats.norm()) | {"wood": Categorical(["ash", "oak"])}
    with pytest.warns(UserWarning, match="constant"):
        fitted = quick(outputs, law, groups={"rest": ["b", "c"]}).fit()
    assert_array_equal(fitted.direction_, [[1, 0, 0], [-1, 0, 0], [0, 0, 0]])
    assert_allclose(fitted.main_effect("wood").mean, [[0, 1], [0, 0], [7, 7]], atol=0.05)
    assert_array_equal(fitted.rank_interval_[[0, 2]], [[[1, 1], [3, 3], [2, 2]], [[1, 3]] * 3])
    assert_allclose(fitted.difference("a", "wood").estimate, [0.6, 0.5, np.nan], atol=0.02)
    low, high = fitted.feature_importances_interval_.T
    assert (np.abs((low + high) / 2 - np.array([2, 0.5, 0.5, 0.25]) / 3.25) < 0.01).all()
    assert fitted.summary().split("\n\n")[1].startswith("All outputs, weighted by their variances")
    display = MainEffectsDisplay.from_estimator(fitted)
    assert [len(lines) for lines in display.lines_] == [2, 2]
    with pytest.raises(ValueError, match="'rest' is a group of several columns"):
        fitted.main_effect("rest")


def test_the_errors_of_differences_and_of_pooled_shares_are_those_between_seeds():
    def outputs(X):
        return np.c_[np.exp(X[:, 0] / 2) * 2, X[:, 1] + X[:, 2], X[:, 1] + X[:, 2] + 0.1 * X[:, 0]]

    analysis = quick(outputs, LAW[:3], method="goda", n_samples=256)
    found = []
    for seed in range(240):
        fitted = analysis.set_params(random_state=seed).fit()
        gap = fitted.difference(1, 2)
        values = [gap.estimate[1], *fitted.feature_importances_]
        found.append([values, [gap.stderr[1], *fitted.feature_importances_stderr_]])
    values, errors = np.swapaxes(found, 0, 1)
    # The spread of 240 values is known to 5%, and the difference's covariance is worth 41%.
    assert_allclose(np.sqrt((errors**2).mean(axis=0)) / values.std(axis=0), 1, atol=0.2)


def test_equal_shares_are_not_told_apart():
    fitted = quick(lambda X: 2 * X[:, 0] + 2 * X[:, 1] + X[:, 2], LAW, method="linear").fit()
    assert_array_equal(fitted.rank_interval_, [[1, 2], [1, 2], [3, 3], [4, 4]])
    assert "Too close to tell apart: x1 from x2." in fitted.summary()


@settings(max_examples=50, deadline=None)
@given(st.lists(st.integers(0, 6), min_size=1, max_size=12))
def test_values_five_standard_errors_apart_are_ranked_apart(steps):
    values = np.array([steps], dtype=float)
    estimate = Estimate(values, {"runs": Error(np.full(values.shape, 1 / 50))})
    expected = np.c_[stats.rankdata(-values[0], "min"), stats.rankdata(-values[0], "max")]
    assert_array_equal(rank_intervals(estimate, 0.95)[0], expected)


def test_a_pickle_keeps_the_answers_and_not_the_rows():
    fitted = quick(model, LAW, method="goda", n_samples=20_000).fit()
    stored = pickle.dumps(fitted)
    assert len(stored) < 100_000
    twin = pickle.loads(pickle.dumps(pickle.loads(stored)))
    assert_array_equal(twin.main_effect("x3").interval, fitted.main_effect("x3").interval)
    assert twin.summary() == fitted.summary()


@pytest.mark.parametrize("unknown", ["x9", 4, -1, True, [0], None])
def test_an_unknown_input_is_named(unknown):
    fitted = quick(model, LAW, method="goda").fit()
    for ask in (fitted.main_effect, lambda other: fitted.difference(0, other)):
        with pytest.raises(ValueError, match=r"Unknown input .* \['x1', 'x2', 'x3', 'x4'\]"):
            ask(unknown)


def test_nothing_is_answered_before_a_fit():
    assert not hasattr(ShapleyEffects(), "direction_")
    with pytest.raises(NotFittedError):
        ShapleyEffects().main_effect(0)


def test_a_few_runs_show_a_faint_input_under_a_copula():
    law = MultivariateNormal(np.zeros(4), 0.3 + 0.7 * np.eye(4))
    slopes = np.array([1, -1, 1, -0.42])
    fitted = ShapleyEffects(lambda X: X @ slopes, law, max_evaluations=300, random_state=0).fit()
    given = (0.3 + 0.7 * np.eye(4)) @ slopes
    np.testing.assert_array_equal(fitted.direction_, np.sign(given))
    curve = fitted.main_effect(3)
    np.testing.assert_allclose(curve.mean, given[3] * curve.values, atol=0.01)


def test_the_summary_and_the_plot_name_the_class_of_two():
    X = np.random.default_rng(0).normal(size=(200, 2))
    y = np.where(X[:, 0] > 0, "good", "bad")
    for model in (LogisticRegression().fit(X, y), None):
        fitted = ShapleyEffects(model, n_samples=256, random_state=0).fit(X, y)
        assert "The output is P(good)." in fitted.summary()
        assert fitted.direction_[0] == 1
        assert "P(good)" in fitted.plot(Figure().subplots()).get_xlabel()


def test_one_wide_interval_does_not_flatten_the_panels():
    mean = np.linspace(0.2, 0.8, 30)
    ends = np.c_[mean - 0.02, mean + 0.02]
    ends[-1] = -5, 5
    curve = {"values": np.arange(30), "mean": mean, "interval": ends}
    low, high = MainEffectsDisplay(["a"], [curve]).plot(Figure().subplots()).ax_.get_ylim()
    assert 0 < low < 0.18 < 0.82 < high < 1


def test_a_learnt_interaction_adds_no_noise_to_a_curve():
    fitted = quick(lambda X: X[:, 0] / 10 + 3 * X[:, 1] * X[:, 2] + X[:, 3], LAW).fit()
    curve = fitted.main_effect(0)
    assert_allclose(curve.mean, curve.values / 10, atol=0.03)
    assert np.diff(curve.interval).max() < 0.1
    assert_array_equal(fitted.direction_, [1, 0, 0, 1])


def test_a_faint_input_is_ranked_above_an_unused_one():
    fitted = quick(lambda X: np.abs(X[:, 0]) + X[:, 1] + X[:, 2] / 30, LAW).fit()
    assert fitted.effects_interval_[3, 1] > fitted.effects_[2]
    assert_array_equal(fitted.rank_interval_, [[2, 2], [1, 1], [3, 3], [4, 4]])
    assert fitted.difference(2, 3).interval[0] > 0
