"""Shares of a model's accuracy, against known answers and against sage."""

import importlib
from collections.abc import Iterator, Mapping

import numpy as np
from sklearn.ensemble import GradientBoostingRegressor

from benchmarks.figures import Figures
from benchmarks.fits import ESTIMATORS, INDEX_NAMES, fitted
from benchmarks.markdown import table
from benchmarks.meters import seconds
from benchmarks.rivals import sage_explanation
from benchmarks.store import Store
from benchmarks.targets import Report, at_least, at_most, shown
from benchmarks.trials import Record, Trial
from shapsens import ShapleyEffects, games
from shapsens._inference.indices import all_coalitions
from shapsens._typing import Array

_TRUE, _LEARNT = np.array([1, 0.6, 0, 0, 0.4]), np.array([0.8, 0.9, 0.5, -0.4, 0.4])
_WAVE, _N_ROWS = 0.6, 1000


def _overfitted(X: Array) -> Array:
    """Wrong slopes, and a fast wave in a useless column."""
    return (X * _LEARNT).sum(axis=1) + _WAVE * np.sin(8 * X[:, 3])


def _true_shares(cov: Array, index: str) -> Array:
    """The wave is so fast that it is all but uncorrelated with whatever else is kept."""
    game, variance = [], _TRUE @ cov @ _TRUE + 1
    for kept in all_coalitions(len(cov)):
        explained = cov[:, kept] @ np.linalg.solve(cov[np.ix_(kept, kept)], cov[kept])
        game.append((2 * _TRUE - _LEARNT) @ explained @ _LEARNT - kept[3] * _WAVE**2 / 2)
    values, alone = np.array(game) / variance, 1 << np.arange(len(cov))
    if index == "shapley":
        return games.shapley_values(values)
    return np.concatenate([values[alone], games.dual(values)[alone]])


def coverage(seed: int, rho: float, index: str) -> Record:
    rng, cov = np.random.default_rng(seed), rho ** np.abs(np.subtract.outer(range(5), range(5)))
    X = rng.multivariate_normal(np.zeros(5), cov, _N_ROWS)
    fit = ESTIMATORS[index](_overfitted, explain="labels", random_state=seed, verbose=False)
    fit.fit(X, X @ _TRUE + rng.standard_normal(len(X)))
    true, (low, high) = _true_shares(cov, index), fitted(fit, "interval_").T
    squares = ((fitted(fit) - true) ** 2).sum(), (((high - low) / 2 / 1.96) ** 2).sum()
    return {"covered": np.mean((low <= true) & (true <= high)), "squares": squares}


def against_sage(seed: int, n_repeats: int) -> Record:
    """Both explain the same rows, so the error that counts is the spread between their seeds."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((4000, 8))
    y = X[:, 0] + np.sin(2 * X[:, 1]) + X[:, 2] * X[:, 3] + X[:, 4] / 2 + rng.normal(size=4000)
    model, X, y = (
        GradientBoostingRegressor(random_state=0).fit(X[:2000], y[:2000]),
        X[2000:],
        y[2000:],
    )
    importlib.import_module("sage")  # Outside the timing.
    ours, theirs = [], []

    def run_ours() -> None:
        fit = ShapleyEffects(model, explain="labels", random_state=len(ours), verbose=False)
        ours.append(fit.fit(X, y).effects_)

    def run_sage() -> None:
        background = X[rng.choice(len(X), 512, replace=False)]
        theirs.append(sage_explanation(model, background, X, y, len(theirs)) / y.var())

    # Both stop by themselves, after a time that depends on the seed.
    record = {
        name: np.mean([seconds(run) for _ in range(n_repeats)])
        for name, run in [("seconds", run_ours), ("sage seconds", run_sage)]
    }
    spreads = (np.var(shares, axis=0, ddof=1).sum() for shares in (ours, theirs))
    gap = np.abs(np.mean(ours, axis=0) - np.mean(theirs, axis=0)).max()
    return record | dict(zip(("error", "sage error"), spreads, strict=True)) | {"gap": gap}


def trials(quick: bool) -> Iterator[Trial]:
    for rho in (0.7,) if quick else (0.0, 0.7):
        for index in ("shapley", "sobol"):
            yield Trial(coverage, {"rho": rho, "index": index}, 2 if quick else 40)
    if not quick:
        yield Trial(against_sage, {"n_repeats": 12}, alone=True)


def report(stores: Mapping[str, Store], figures: Figures) -> Report:
    store, body = stores["labels"], []
    for row in store.select(measure="coverage"):
        rho, index, (error, width) = row.labels["rho"], row.labels["index"], row["squares"].mean(0)
        yield (check := at_least(f"labels, {rho}, {index}", 100 * row.mean("covered"), 90, "%"))
        body.append([INDEX_NAMES[index], rho, len(row), check.measured, np.sqrt(width / error)])
    yield "## Shares of a model's accuracy"
    yield (
        f'`explain="labels"` on {_N_ROWS:,} fresh rows of five normal columns, for a model with '
        "wrong slopes that has also learnt a wave in a useless column. The correlation is that of "
        "neighbouring columns. The width is relative to what the real error calls for."
    )
    yield table(["index", "correlation", "seeds", "coverage", "width"], body)
    if row := store.find(measure="against_sage"):
        yield (
            "With independent columns, sage under squared loss estimates the same shares. Both run "
            "on their defaults (sage with 512 background rows), for boosted trees on 2,000 "
            "held-out rows of eight columns. A squared error here is the variance between "
            f"{row.labels['n_repeats']} seeds, which falls in proportion to the time."
        )
        ours, theirs = ([row.mean(f"{p}seconds"), row.mean(f"{p}error")] for p in ("", "sage "))
        yield table(
            ["package", "seconds", "squared error"], [["shapsens", *ours], ["sage", *theirs]]
        )
        yield from shown(
            [
                at_most("largest gap between the two packages' shares", row.mean("gap"), 0.02),
                at_least("sage's time at the same error", np.prod(theirs) / np.prod(ours), 3, "×"),
            ]
        )
