"""Main effects, directions, differences and ranks, against known answers on every route."""

import pickle
import warnings
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.figures import Figures
from benchmarks.markdown import table
from benchmarks.meters import seconds
from benchmarks.store import Row, Store
from benchmarks.targets import Check, Report, at_least, at_most
from benchmarks.trials import Record, Trial
from shapsens import ShapleyEffects
from shapsens._typing import Array
from shapsens.samplers import Empirical, MultivariateNormal

_D, _NOISE = 8, 0.5
_ROUTES = {
    "independent": "independent normals",
    "goda": "the same, with Goda's method",
    "design": "the same, as a design",
    "copula": "x1 and x2 correlated",
    "sampler": "the same law, as a user's sampler",
    "table": "1,000 rows of it",
    "clusters": "weighted rows, in clusters of 4",
    "marginals": "`Empirical(independent=True)`",
    "data": "data alone, with noise",
}
_SLOW = "copula", "sampler", "marginals", "data"
_DIRECTIONS = np.array([1, -1, 0, 1, 0, 1, 1, 0])
_NO_EFFECT = [4, 7]


def _parts(X: Array) -> Array:
    """The main effects of independent standard normal inputs, which have means of 0."""
    x = X.T
    bend, step = np.exp(x[3] / 2) - np.exp(1 / 8), (x[6] > 0) - 0.5
    return np.c_[x[0], -0.8 * x[1], np.sin(2 * x[2]), bend, 0 * x[4], 0.1 * x[5], step, 0 * x[7]]


def model(X: Array) -> Array:
    return _parts(X).sum(axis=1) + 0.5 * X[:, 3] * X[:, 4]


def _true_curve(j: int, values: Array, rho: float) -> Array:
    X = np.zeros((len(values), _D))
    X[:, j] = values
    return _parts(X)[:, j] + rho * values * {0: -0.8, 1: 1}.get(j, 0)


def _true_shares(rho: float, noise: float) -> Array:
    pair = [(a + rho * b) ** 2 / 2 + a**2 * (1 - rho**2) / 2 for a, b in [(1, -0.8), (-0.8, 1)]]
    bend = np.exp(1 / 2) - np.exp(1 / 4)
    parts = np.array([*pair, (1 - np.exp(-8)) / 2, bend + 1 / 8, 1 / 8, 0.01, 1 / 4, 0])
    return parts / (parts.sum() + noise**2)


class _OwnSampler:
    def __init__(self, law: MultivariateNormal):
        self.sample, self.sample_conditional = law.sample, law.sample_conditional


def _fit(route: str, rho: float, seed: int) -> Any:
    rng, cov = np.random.default_rng(seed), np.eye(_D)
    cov[0, 1] = cov[1, 0] = rho
    law, fit = MultivariateNormal(np.zeros(_D), cov), ShapleyEffects(model, random_state=seed)
    X = law.sample(1000, rng)
    if route == "design":
        design = fit.set_params(sampler=law, n_samples=256).design()
        return fit.fit_design(design, model(design.X))
    if route == "data":
        return fit.set_params(model=None).fit(X, model(X) + _NOISE * rng.normal(size=len(X)))
    if route == "clusters":
        X = np.sqrt(0.5) * (X + law.sample(250, rng).repeat(4, axis=0))
        return fit.fit(X, sample_weight=rng.uniform(0.2, 2, 1000), clusters=np.arange(1000) // 4)
    if route in ("table", "marginals"):
        return fit.set_params(sampler=Empirical(route == "marginals")).fit(X)
    if route in ("goda", "sampler"):
        fit.set_params(n_samples=1024, method="goda" if route == "goda" else "auto")
    return fit.set_params(sampler=_OwnSampler(law) if route == "sampler" else law).fit()


def answers(seed: int, route: str) -> Record:
    rho = 0.0 if route in ("independent", "goda", "design", "marginals") else -0.5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = _fit(route, rho, seed)
    shares = _true_shares(rho, _NOISE * (route == "data"))
    curves = [fit.main_effect(j) for j in range(_D)]
    truths = [_true_curve(j, curve.values, rho) for j, curve in enumerate(curves)]
    a, b = np.triu_indices(_D, 1)
    gaps = [fit.difference(*pair) for pair in zip(a, b, strict=True)]
    estimates, stderr = np.array([[gap.estimate, gap.stderr] for gap in gaps]).T
    ranks, (best, worst) = stats.rankdata(-shares), fit.rank_interval_.T
    far = np.abs(estimates) > 5 * stderr
    strong = (_DIRECTIONS != 0) & (fit.first_order_ > 5 * fit.first_order_stderr_)

    def judged(name: str, values: Array, intervals: Array, truth: Array) -> Record:
        low, high = intervals.T
        covered = np.mean((low <= truth) & (truth <= high))
        error, width = np.mean((values - truth) ** 2), np.mean((high - low) ** 2) / 4
        return {f"{name} covered": covered, f"{name} error": error, f"{name} width": width}

    means, bands = (
        np.concatenate([curve[key] for curve in curves]) for key in ("mean", "interval")
    )
    # A player that is surely behind another cannot be first among those at or above it.
    order = stats.rankdata(-fit.effects_, "ordinal")
    lower = np.where(estimates > 0, b, a)
    upper = a + b - lower
    return {
        **judged("curve", means, bands, np.concatenate(truths)),
        **judged("gap", estimates, np.array([gap.interval for gap in gaps]), shares[a] - shares[b]),
        "rank held": np.mean((best <= ranks) & (ranks <= worst)),
        "far": far.sum(),
        "apart": (far & (best[lower] > order[upper]) & (worst[upper] < order[lower])).sum(),
        "false direction": np.mean(fit.direction_[_NO_EFFECT] != 0),
        "wavy direction": fit.direction_[2] != 0,
        "strong": strong.sum(),
        "found": (strong & (fit.direction_ == _DIRECTIONS)).sum(),
    }


def size(seed: int, rows: int) -> Record:
    X = np.random.default_rng(seed).normal(size=(rows, _D))
    fit = ShapleyEffects(model, random_state=seed)
    fitting = seconds(lambda: fit.fit(X))
    return {"fit": fitting, "summary": seconds(fit.summary), "bytes": len(pickle.dumps(fit))}


def trials(quick: bool) -> Iterator[Trial]:
    for route in ["independent", "table"] if quick else _ROUTES:
        yield Trial(answers, {"route": route}, 1 if quick else 20 if route in _SLOW else 80)
    yield Trial(size, {"rows": 10**3 if quick else 10**6}, 1)


def _calibration(row: Row, name: str) -> tuple[Check, Check]:
    about, needed = f"{row.labels['route']}, {name}", 1.96 * np.sqrt(row.mean(f"{name} error"))
    return (
        at_least(f"{about}: coverage", 100 * row.mean(f"{name} covered"), 90, "%"),
        at_most(f"{about}: width", np.sqrt(row.mean(f"{name} width")) / needed, 1.5),
    )


def _ranks_and_directions(row: Row) -> Iterator[Check]:
    for bound, name, whole, percent in [
        (at_least, "rank held", 1, 95),
        (at_least, "apart", row.mean("far"), 100),
        (at_most, "false direction", 1, 5),
        (at_least, "found", row.mean("strong"), 90),
        (at_most, "wavy direction", 1, 5),
    ]:
        yield bound(f"{row.labels['route']}: {name}", 100 * row.mean(name) / whole, percent, "%")


def _by_route(header: list[str], checks: dict[str, list[Check]]) -> Report:
    yield from chain.from_iterable(checks.values())
    rows = ([_ROUTES[route], *(c.measured for c in own)] for route, own in checks.items())
    yield table(["inputs", *header], rows)


def report(stores: Mapping[str, Store], figures: Figures) -> Report:
    rows = {row.labels["route"]: row for row in stores["questions"].select(measure="answers")}
    yield "## Main effects, differences and ranks"
    yield (
        "The model has eight normal inputs: two linear ones, a sine, an exponential, one that only "
        "interacts, a faint linear one, a step and an unused one. A width is the intervals' "
        "root-mean-square half-width over 1.96 times the real error. Each row has at least "
        f"{min(map(len, rows.values()), default=0)} seeds."
    )
    yield from _by_route(
        ["curves cover", "width", "differences cover", "width"],
        {name: [*_calibration(r, "curve"), *_calibration(r, "gap")] for name, r in rows.items()},
    )
    yield (
        "The next table shows how often a rank interval holds the true rank; shares that "
        "differ by five standard errors are ranked apart; an input without a main effect gets a "
        "direction; a monotone one, whose first-order index is five standard errors above 0, gets "
        "its own; and the sine, which has none, gets one."
    )
    yield from _by_route(
        ["rank held", "ranked apart", "false direction", "direction found", "sine's direction"],
        {name: list(_ranks_and_directions(row)) for name, row in rows.items()},
    )
    for row in stores["questions"].select(measure="size"):
        yield (pickled := at_most("a pickled fit", row.mean("bytes") / 1e6, 3, " MB"))
        yield (
            f"After a fit to {row.labels['rows']:,} rows, which took {row.mean('fit'):.1f} s, the "
            f"first summary works out the curves in {row.mean('summary'):.2f} s, and the estimator "
            f"pickles to {pickled.measured}."
        )
