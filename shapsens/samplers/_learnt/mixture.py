"""A mixture whose components have jointly normal scores and independent discrete variables.

With scores alone it is a Gaussian mixture, and with variables alone a latent-class model. EM
(Dempster, Laird and Rubin 1977) fits it. scikit-learn's mixtures take neither discrete variables
nor weights. The number of components doubles while held-out rows gain likelihood, and those rows
also choose how far each component is shrunk toward the others. The final fit uses all the rows.

There are K components, c scores and L levels of all the variables together.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from shapsens._data.table import Table
from shapsens._typing import Array
from shapsens.samplers._learnt.coding import Coding

# The time of a fit and of every draw grows with these, while the error that is left is of second
# order in the law's.
_MOST_COMPONENTS, _MOST_SEARCHED_ROWS, _MOST_ROWS = 64, 6000, 24_000
_MOST_WORK = 4096
_ROWS_PER_COMPONENT = 8
_N_ITERATIONS = 20
_N_FOLDS = 4
# Small tables are scored on more folds, until about this many rows have been held out.
_HELD_OUT_ROWS = 600
# Keeps a covariance invertible in single precision when columns are collinear.
_LEAST_VARIANCE = 1e-4


@dataclass(frozen=True)
class Mixture:
    """`weights` (K,), `means` (K, c), `covariances` (K, c, c) and each level's `chances` (K, L)."""

    weights: Array
    means: Array
    covariances: Array
    chances: Array

    @cached_property
    def precisions(self) -> Array:
        return np.linalg.inv(self.covariances)

    def log_densities(self, rows: "CodedRows") -> Array:
        """Of each component and row, up to a constant."""
        k, c = self.means.shape
        whiteners = np.linalg.inv(np.linalg.cholesky(self.covariances))
        gaps = (whiteners.reshape(k * c, c).astype(np.float32) @ rows.scores.T).reshape(
            k, c, len(rows.weights)
        )
        gaps -= whiteners @ self.means[..., None]
        offsets = np.log(self.weights) + np.log(np.einsum("kii->ki", whiteners)).sum(axis=1)
        logs = np.log(self.chances.astype(np.float32)) @ rows.indicators.T
        return logs + offsets[:, None].astype(np.float32) - np.einsum("kcn,kcn->kn", gaps, gaps) / 2

    def posterior(self, rows: "CodedRows") -> tuple[Array, Array]:
        """Each component's responsibility for each row, and each row's log-likelihood."""
        logs = self.log_densities(rows)
        top = logs.max(axis=0)
        # The bound keeps out subnormal numbers, which are slow.
        odds = np.exp(np.maximum(logs - top, -30))
        total = odds.sum(axis=0)
        return odds / total, top + np.log(total)


class CodedRows(NamedTuple):
    """Scores with their gaps filled (n, c), indicators of the levels (n, L), and weights (n,)."""

    scores: Array
    indicators: Array
    weights: Array

    @classmethod
    def of(cls, coding: Coding, count: int) -> "CodedRows":
        levels = coding.levels[:count]
        n, v = levels.shape
        parts = np.ones(n * v, dtype=np.float32), levels.ravel(), v * np.arange(n + 1)
        indicators = sparse.csr_array(parts, shape=(n, coding.starts[-1]))
        if indicators.shape[1] < 16 * v:
            indicators = indicators.toarray()
        scores = _filled(coding.scores[:count], coding.observed[:count])
        return cls(scores, indicators, coding.weights[:count].astype(np.float32))

    def at(self, chosen: Array) -> "CodedRows":
        return CodedRows(*(part[chosen] for part in self))


def _filled(scores: Array, observed: Array) -> Array:
    """Draw the scores of atoms and gaps given the other scores, by a few sweeps of Gibbs sampling.

    They serve only to fit the parameters. No row is ever conditioned on them.
    """
    rng, (n, c) = np.random.default_rng(0), scores.shape
    scores = np.where(observed, scores, rng.standard_normal((n, c), dtype=np.float32))
    gapped = np.flatnonzero(~observed.all(axis=0))
    for _ in range(8 * bool(len(gapped))):
        precision = np.linalg.inv((scores.T @ scores + np.eye(c) * (1 + c * c / n)) / n)
        for j in gapped:
            rows, variance = ~observed[:, j], 1 / precision[j, j]
            noise = np.sqrt(variance) * rng.standard_normal(rows.sum())
            scores[rows, j] += noise - variance * scores[rows] @ precision[j]
    return scores


class PriorRows(NamedTuple):
    """In rows' worth: of the pooled covariance toward its diagonal, of a component's covariance
    toward the pooled one, and of a component's chances toward the table's."""

    pooled: float
    covariance: float
    chances: float


class _ComponentSums:
    """The weighted sums of some rows, by component."""

    def __init__(self, rows: CodedRows, responsibilities: Array, coding: Coding):
        weighted = responsibilities * rows.weights
        weighted = weighted[weighted.sum(axis=1) >= min(1, weighted.sum(axis=1).max())]
        self.coding, self.sizes = coding, weighted.sum(axis=1, dtype=float)
        self.means = weighted @ rows.scores / self.sizes[:, None]
        gaps = rows.scores.T.copy() - self.means[..., None].astype(np.float32)
        gaps *= np.sqrt(weighted)[:, None]
        self.scatter = (gaps @ gaps.swapaxes(1, 2)).astype(float)
        self.counts = (weighted @ rows.indicators).astype(float)
        # Half a row for each level that these rows lack.
        self.overall = np.maximum(self.counts.sum(axis=0), 0.5)

    def mixture(self, shrinkage: PriorRows) -> Mixture:
        n, sizes, starts = self.sizes.sum(), self.sizes[:, None, None], self.coding.starts
        pooled = self.scatter.sum(axis=0) / n
        pooled = (n * pooled + shrinkage.pooled * np.diag(np.diag(pooled))) / (n + shrinkage.pooled)
        covariances = (self.scatter + shrinkage.covariance * pooled) / (
            sizes + shrinkage.covariance
        )
        covariances += np.diag(np.maximum(self.coding.floor, _LEAST_VARIANCE))
        chances = self.counts + shrinkage.chances * self.overall / n
        chances /= np.add.reduceat(chances, starts[:-1], axis=1).repeat(np.diff(starts), axis=1)
        return Mixture(self.sizes / n, self.means, covariances, chances)


def _split(rows: CodedRows, responsibilities: Array, rng: np.random.Generator) -> Array:
    """Halve each component across its widest direction, which a few power iterations find."""
    weighted = responsibilities * rows.weights
    weighted /= weighted.sum(axis=1, keepdims=True)
    places = rng.standard_normal(weighted.shape, dtype=np.float32)
    for _ in range(6):
        places = weighted * (places - (weighted * places).sum(axis=1, keepdims=True))
        # Twice the indicators, so that a fair flag is as wide as a score.
        places = (
            places @ rows.scores @ rows.scores.T + 2 * places @ rows.indicators @ rows.indicators.T
        )
        places /= np.abs(places).max(axis=1, keepdims=True).clip(1e-30)
    upper = places > (weighted * places).sum(axis=1, keepdims=True)
    return np.vstack([responsibilities * upper, responsibilities * ~upper])


def _em(
    rows: CodedRows, responsibilities: Array, coding: Coding, shrinkage: PriorRows
) -> _ComponentSums:
    before = -np.inf
    for _ in range(_N_ITERATIONS if len(responsibilities) > 1 else 0):
        mixture = _ComponentSums(rows, responsibilities, coding).mixture(shrinkage)
        responsibilities, logs = mixture.posterior(rows)
        # A gain of less than one for each component is far below what overfitting explains.
        if (likelihood := float(logs @ rows.weights)) - before < len(responsibilities) / 4:
            break
        before = likelihood
    return _ComponentSums(rows, responsibilities, coding)


def _stray(fit: _ComponentSums, rows: CodedRows) -> Array:
    """The log-likelihood of being the one row that follows no dependence, such as a typing error.

    Without that floor, such a row would outweigh all the others in choosing among narrow laws.
    """
    n = fit.sizes.sum()
    # Cauchy's density, without the constant that the normal ones leave out.
    scores = -np.log((1 + rows.scores**2) * np.sqrt(np.pi / 2)).sum(axis=1)
    return scores + rows.indicators @ np.log(fit.overall / n) - np.log(n)


def _tuned(
    fits: list[_ComponentSums], held_out: list[CodedRows], shrinkage: PriorRows, names: list[str]
) -> tuple[Array, PriorRows]:
    """Each held-out row's weighted log-likelihood, at the shrinkage that is best for their sum.

    Each named shrinkage in turn moves by factors of 4.
    """

    weights = np.concatenate([rows.weights for rows in held_out])
    floors = np.concatenate(list(map(_stray, fits, held_out)))

    def likelihoods(trial: PriorRows) -> Array:
        pairs = zip(fits, held_out, strict=True)
        logs = np.concatenate([fit.mixture(trial).posterior(rows)[1] for fit, rows in pairs])
        return np.logaddexp(logs, floors, dtype=float) * weights

    best = likelihoods(shrinkage)
    for name in names:
        for factor in (4, 1 / 4):
            start = shrinkage
            while 0.01 < (value := getattr(shrinkage, name) * factor) < 1e7:
                trial = shrinkage._replace(**{name: value})
                if (score := likelihoods(trial)).sum() <= best.sum() + 0.05:
                    break
                best, shrinkage = score, trial
            if shrinkage != start:
                break
    return best, shrinkage


def _most_components(n: int, c: int, v: int) -> float:
    affordable = max(_MOST_WORK / (1 + c * c / 8 + c + v), 4 * (c < 200))
    return min(_MOST_COMPONENTS, n / _ROWS_PER_COMPONENT, affordable)


class _Trial(NamedTuple):
    """`score` is the log-likelihood of a held-out row, in the units of its normal scores."""

    score: float
    rows: CodedRows
    fit: _ComponentSums
    shrinkage: PriorRows


def fit_mixture(table: Table) -> tuple[Coding, Mixture]:
    """The best of the table's codings, and its law. The rows must be in a random order."""
    coding = Coding(table)
    if table.is_factorial or not (table.units[:_MOST_SEARCHED_ROWS] % _N_FOLDS).any():
        rows = CodedRows.of(coding, _MOST_ROWS)
        sums = _ComponentSums(rows, np.ones((1, len(rows.weights)), dtype=np.float32), coding)
        return coding, sums.mixture(PriorRows(1e12, 0, 1e-9))
    candidates = (_search(table, own) for own in coding.variants(table))
    _, rows, fit, shrinkage = max(candidates, key=lambda candidate: candidate.score)
    final = _em(rows, fit.mixture(shrinkage).posterior(rows)[0], fit.coding, shrinkage)
    return fit.coding, final.mixture(shrinkage)


def _search(table: Table, coding: Coding) -> _Trial:
    rows, rng = CodedRows.of(coding, _MOST_ROWS), np.random.default_rng(0)
    (n, c), v = rows.scores.shape, len(coding.variables)
    everything = np.ones((1, n), dtype=np.float32)
    folds = table.units[: min(n, _MOST_SEARCHED_ROWS)] % _N_FOLDS
    scored = range(min(-(-_HELD_OUT_ROWS * _N_FOLDS // n), folds.max() + 1))
    training = [rows.at(np.flatnonzero(folds != fold)) for fold in scored]
    held_out = [rows.at(np.flatnonzero(folds == fold)) for fold in scored]
    fits = [_ComponentSums(part, everything[:, : len(part.weights)], coding) for part in training]
    start = PriorRows(1 + c * c / n, c + 2, 1)
    best, shrinkage = _tuned(fits, held_out, start, ["pooled"] * bool(c))
    chosen, misses, count = (fits[0], shrinkage), 0, 2
    # Some dependence, such as a parity, shows only after two splits.
    while count <= _most_components(n, c, v) and misses < 2:
        starts = (f.mixture(shrinkage).posterior(p)[0] for f, p in zip(fits, training, strict=True))
        fits = [
            _em(part, _split(part, start, rng), coding, shrinkage)
            for part, start in zip(training, starts, strict=True)
        ]
        names = ["covariance"] * bool(c) + ["chances"] * bool(v)
        score, shrinkage = _tuned(fits, held_out, shrinkage, names)
        # More components must gain a standard error.
        gains, count = score - best, 2 * count
        misses = 0 if gains.sum() > gains.std() * np.sqrt(len(gains)) else misses + 1
        if not misses:
            best, chosen = score, (fits[0], shrinkage)
    weight = sum(part.weights.sum() for part in held_out)
    return _Trial(best.sum() / weight + coding.log_stretch, rows, *chosen)
