"""The problem set. ``CASES[name]()`` builds a `Case` with its true answers, once per process."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg, special, stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor

from benchmarks import exact
from benchmarks.case import Case
from shapsens import problems
from shapsens._typing import Array
from shapsens.samplers import GaussianCopula, Independent, MultivariateNormal


def _franke(X: Array) -> Array:
    a, b = 9 * X.T
    return (
        0.75 * np.exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4)
        + 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
        + 0.5 * np.exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
        - 0.2 * np.exp(-((a - 4) ** 2) - (b - 7) ** 2)
    )


def _franke_case() -> Case:
    totals = exact.quadrature_totals(_franke, [exact.legendre(0, 1, 80)] * 2)
    sampler = Independent([stats.uniform()] * 2)
    return Case.of_table("Franke's surface of bumps", "quadrature", _franke, sampler, totals)


def _borehole(X: Array) -> Array:
    well, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = X.T
    log_ratio = np.log(reach / well)
    resistance = 2 * length * upper_flow / (log_ratio * well**2 * conductivity)
    drive = 2 * np.pi * upper_flow * (upper_head - lower_head)
    return drive / (log_ratio * (1 + resistance + upper_flow / lower_flow))


def _borehole_case() -> Case:
    low = np.array([0.05, 100, 63_070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50_000, 115_600, 1110, 116, 820, 1680, 12_045])
    rules = list(map(exact.legendre, low, high, [7, 12, 4, 2, 6, 2, 7, 4]))
    # The model is smooth in the logarithm of the second input, not in the input itself.
    logs, weights = exact.legendre(np.log(low[1]), np.log(high[1]), 12)
    rules[1] = np.exp(logs), weights * np.exp(logs) / (weights @ np.exp(logs))
    sampler = Independent(list(map(stats.uniform, low, high - low)))
    totals = exact.quadrature_totals(_borehole, rules)
    return Case.of_table("water flow through a borehole", "quadrature", _borehole, sampler, totals)


_SLOPES = np.array([0.6, 0.5, 0.4, 0.3, 0.2, 0.1])


def _lognormal(X: Array) -> Array:
    return np.exp((X * _SLOPES).sum(axis=1))


def _heavy_tail_case() -> Case:
    totals = exact.exponential_totals(_SLOPES, np.eye(6))
    sampler = Independent([stats.norm()] * 6)
    return Case.of_table("a log-normal output", "formula", _lognormal, sampler, totals)


def _counts(X: Array) -> Array:
    die, switch, arrivals, hits, level = X.T
    return (die % 3) * (1 + switch) + np.sqrt(arrivals) * hits + 3 * switch * level


def _discrete_case() -> Case:
    laws = [stats.randint(1, 7), stats.bernoulli(0.3), stats.poisson(3), stats.binom(4, 0.4)]
    supports = [np.arange(law.support()[0], min(law.support()[1], 30) + 1.0) for law in laws]
    rules = [(values, law.pmf(values)) for values, law in zip(supports, laws, strict=True)]
    totals = exact.quadrature_totals(_counts, [*rules, exact.legendre(0, 1, 2)])
    sampler = Independent([*laws, stats.uniform()])
    return Case.of_table("four discrete inputs and a uniform", "sums", _counts, sampler, totals)


def _friedman(U: Array) -> Array:
    a, b, c, d, e = U.T[:5]
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def _network_case(n_nodes: int = 14) -> Case:
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (500, 5))
    y = (_friedman((X + 1) / 2) + rng.standard_normal(len(X)) - 14) / 5
    network = MLPRegressor(
        hidden_layer_sizes=(16,), activation="tanh", solver="lbfgs", alpha=0.1, random_state=0
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network.fit(X, y)
    totals = exact.quadrature_totals(network.predict, [exact.legendre(-1, 1, n_nodes)] * 5)
    sampler = Independent([stats.uniform(-1, 2)] * 5)
    return Case.of_table(
        "a fitted network of 16 tanh units", "quadrature", network, sampler, totals
    )


def _normal_pairs(correlations: Sequence[float]) -> Any:
    if not any(correlations):
        return Independent([stats.norm()] * 2 * len(correlations))
    cov = linalg.block_diag(*([[1, rho], [rho, 1]] for rho in correlations))
    return MultivariateNormal(np.zeros(len(cov)), cov)


def _step_case(*correlations: float) -> Case:
    low, high = np.full((4, 6), -np.inf), np.full((4, 6), np.inf)
    low[0, 0] = 0.3
    low[1, 1], high[1, 2] = -0.4, 0.6
    low[2, 0], low[2, 3], high[2, 4] = -0.7, 0.1, 0.9
    low[3, 5], high[3, 5] = -0.5, 1.1
    steps = exact.Boxes(low, high, np.array([2, 1.5, 2.5, -0.8]))
    sampler, totals = _normal_pairs(correlations), steps.totals(correlations)
    return Case.of_table("four steps in one to three inputs", "its boxes", steps, sampler, totals)


def _forest_case(*correlations: float) -> Case:
    sampler, rng = _normal_pairs(correlations), np.random.default_rng(0)
    X = sampler.sample(600, rng)
    y = _friedman(special.ndtr(X)) + rng.standard_normal(len(X))
    forest = RandomForestRegressor(12, max_depth=6, max_features=4, random_state=0).fit(X, y)
    totals = exact.Boxes.of_forest(forest).totals(correlations)
    return Case.of_table("a fitted forest: 12 trees, depth 6", "its boxes", forest, sampler, totals)


def _mixed(X: Array) -> Array:
    return X[:, 0] * (1 + np.sin(X[:, 2])) + 2 * np.sqrt(X[:, 1])


def _copula_case() -> Case:
    count, size = stats.binom(3, 0.4), stats.lognorm(0.8)
    correlation = np.array([[1, 0.7, 0.4], [0.7, 1, 0], [0.4, 0, 1]])
    z, weights = exact.hermite(100)
    links, levels = correlation[0, 1:], np.arange(4.0)
    cuts = special.ndtri(count.cdf(np.arange(-1, 4)))[:, None, None]
    mean = links[0] * z[:, None] + links[1] * z
    chances = np.diff(special.ndtr((cuts - mean) / np.sqrt(1 - links @ links)), axis=0)
    mass = np.maximum(chances * np.outer(weights, weights), 1e-300)
    totals = exact.grid_totals(exact.on_grid(_mixed, [levels, np.exp(0.8 * z), z]), mass)
    sampler = GaussianCopula([count, size, stats.norm()], correlation)
    return Case.of_table("a copula with a binomial input", "quadrature", _mixed, sampler, totals)


_INDEPENDENT: dict[str, Callable[[], Case]] = {
    "franke": _franke_case,
    "ishigami": lambda: Case.of_problem("the Ishigami function", problems.ishigami()),
    "plate_buckling": lambda: Case.of_problem(
        "buckling strength of a plate", problems.plate_buckling(), "quadrature"
    ),
    "borehole": _borehole_case,
    "sobol_g": lambda: Case.of_problem("Sobol' g, with kinks", problems.sobol_g(10)),
    "step": lambda: _step_case(0, 0, 0),
    "heavy_tail": _heavy_tail_case,
    "discrete": _discrete_case,
    "forest": lambda: _forest_case(0, 0, 0),
    "network": _network_case,
    "sobol_g_100": lambda: Case.of_problem("Sobol' g, with kinks", problems.sobol_g(100)),
}
_DEPENDENT: dict[str, Callable[[], Case]] = {
    "correlated_ishigami": lambda: Case.of_problem(
        "Ishigami with a correlated unused input", problems.correlated_ishigami(0.8)
    ),
    "linear": lambda: Case.of_problem("linear in Gaussian inputs", problems.linear_gaussian()),
    "correlated_step": lambda: _step_case(0.7, -0.5, 0.8),
    "correlated_forest": lambda: _forest_case(0.7, -0.5, 0.8),
    "robot_arm": lambda: Case.of_problem(
        "a robot arm, with a user's sampler", problems.robot_arm(), "simulation, to about 0.001"
    ),
    "discrete_copula": _copula_case,
}

INDEPENDENT, DEPENDENT = tuple(_INDEPENDENT), tuple(_DEPENDENT)
CASES: dict[str, Callable[[], Case]] = {
    name: cache(build) for name, build in (_INDEPENDENT | _DEPENDENT).items()
}
