"""Main effects, E[Y | X_j], by regression on rows that follow the joint law.

An input with few values gets the mean at each. Any other gets a cubic regression spline, with
the next richer set of knots than cross-validation chooses, so that its bias is small beside its
error. The rows come in independent groups, which are the folds and the jackknife's groups.

If the inputs are independent, the other inputs' main effects are only noise to this one. They
are cross-fitted and taken out first, which leaves the noise of the interactions alone. `copula`
does the same for inputs under a Gaussian copula. If the fit has a surrogate whose main effects are
known, the regression has only to find those of its held-out residuals.

Outputs `y` are standardised, of shape (rows, outputs).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from shapsens._data.table import Table
from shapsens._inference.copula import CopulaNoise
from shapsens._inference.errors import Error, Estimate
from shapsens._inference.grouped import MOST_TERMS, Groups, jackknife, log_loss
from shapsens._typing import Array

# Degrees and numbers of inner knots. The first two serve only where rows are few.
_SPLINES = [(1, 0), (2, 0), (3, 0), (3, 2), (3, 5), (3, 10), (3, 20), (3, 40), (3, 80)]
# The usual rule of thumb for a regression.
_ROWS_PER_TERM = 10
# With fewer rows for each value, their own means would zigzag.
_ROWS_PER_LEVEL = 6
# Enough for a smooth line in a plot. So many ordered values, or fewer, each get their own mean.
_N_POINTS = 32
# More ranges would each hold fewer rows, and make more comparisons to allow for.
N_STEPS = 10
# Rarer labels than the most frequent hundred have too few of a bounded sample's rows.
_MOST_LABELS = 100
# A value this frequent, such as the zeros of an amount, need not lie on the others' curve.
_POINT_MASS = 0.1


def _spaced(count: int) -> Array:
    """From 0 to 1, halfway to Chebyshev's points: closer in the tails, where quantiles spread."""
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 4 + np.linspace(0, 0.5, count)


def held_out(by_fold: Array, labels: Array) -> Array:
    """From (folds, rows, outputs), each row's value in the fold that did not see its group."""
    return by_fold[labels % len(by_fold), np.arange(len(labels))]


class _Input:
    """One column: the levels that get their own mean, and the order of the remaining rows."""

    def __init__(self, table: Table, column: int, weights: Array, n_independent: float):
        self.codes, self.x = table.codes[:, column], table.numeric[:, column]
        shares = np.bincount(self.codes + 1, weights / weights.sum())[1:]
        few = len(shares) <= np.clip(n_independent / _ROWS_PER_LEVEL, 3, _N_POINTS)
        self.nominal = table.nominal[column]
        own = np.flatnonzero(few | (shares >= max(_POINT_MASS, 5 / n_independent)))
        if self.nominal:
            own = np.sort(np.argsort(-shares, kind="stable")[:_MOST_LABELS])
        self.levels = np.append(own, -1) if self.codes.min() < 0 else own
        rest = np.flatnonzero(~np.isin(self.codes, self.levels))
        self.rest = rest[:0] if self.nominal else rest[np.argsort(self.x[rest], kind="stable")]
        self.cumulative = weights[self.rest].cumsum()
        self.n_rest = n_independent * weights[self.rest].sum() / weights.sum()
        self.ranks = np.append(shares.cumsum() - shares / 2, 0)[self.codes]

    def _rows_at(self, quantiles: Array) -> Array:
        return self.rest[np.searchsorted(self.cumulative[:-1], quantiles * self.cumulative[-1])]

    def points(self) -> Array:
        """A row for each value at which the curve is given: rising, with a missing value last."""
        rows = np.argmax(self.codes[:, None] == self.levels, axis=0)
        if len(self.rest):
            # The ends keep five rows beyond them, short of which their errors are not known.
            tail = np.clip(5 / self.n_rest, 0.002, 0.1)
            rows = np.r_[rows, self._rows_at(tail + (1 - 2 * tail) * _spaced(_N_POINTS))]
        keys = np.where(self.codes[rows] < 0, len(self.codes), self.codes[rows])
        return rows[np.unique(keys, return_index=True)[1]]

    def splines(self) -> list[tuple[int, int]]:
        """Those that the rows can support."""
        most = min(self.n_rest / _ROWS_PER_TERM, len(np.unique(self.codes[self.rest])))
        return [_SPLINES[0]] + [spline for spline in _SPLINES[1:] if sum(spline) < most]

    def basis(self, degree: int, n_knots: int) -> Array:
        """Of shape (rows, terms): the levels' indicators, then the B-splines."""
        indicators = (self.codes[:, None] == self.levels).astype(float)
        if not len(self.rest):
            return indicators
        x = self.x[self.rest]
        # The outer pieces reach far, and would swing wildly if they held few rows.
        tail = min(_ROWS_PER_TERM / self.n_rest, 0.1)
        inner = tail + (1 - 2 * tail) * _spaced(n_knots + 2)[1:-1]
        knots = np.unique(self.x[self._rows_at(np.r_[0, inner, 1])])
        splines = np.zeros((len(self.x), max(len(knots) + degree - 1, 1)))
        splines[self.rest] = (
            BSpline.design_matrix(x, np.pad(knots, degree, "edge"), degree, True).toarray()
            if len(knots) > 1
            else 1
        )
        return np.hstack([indicators, splines])


@dataclass
class Smoother:
    """The main effects of a table's columns. Its rows must be sorted by their `labels` of groups.

    The `weights` sum to 1, and the rows are worth `n_independent` independent ones. A `balanced`
    design is no sample: the mean of each input's effect over its rows is exact. `jumps` holds,
    for each output that is an indicator, the distance between its two values, and else 0.
    Under a Gaussian `copula`, it holds the rows' normal scores and their correlation. With a
    `guess`, which gives a column's main effect in each fold's surrogate, `y` are its residuals.
    """

    table: Table
    y: Array
    weights: Array
    labels: Array
    n_independent: float
    independent: bool
    balanced: bool
    jumps: Array
    copula: tuple[Array, Array] | None = None
    guess: Callable[[int], Array] | None = None

    def __post_init__(self) -> None:
        self.groups = Groups(self.labels)
        self._noise = CopulaNoise(*self.copula, self.y, self.groups) if self.copula else None

    def _input(self, column: int) -> _Input:
        return _Input(self.table, column, self.weights, self.n_independent)

    @cached_property
    def _additive(self) -> tuple[Array, Array, Array, Array] | None:
        """The best additive fit: its terms, their columns, and its coefficients and moves."""
        best, least, size = None, log_loss(self.y, self.weights), 0
        most = min(len(self.y) / 2, MOST_TERMS)
        if not self.independent or self.table.n_columns > most:
            return None
        inputs = [self._input(j) for j in range(self.table.n_columns)]
        for spline in _SPLINES[::2]:
            # Without its first term, which the others and a constant give.
            parts = [own.basis(*spline)[:, 1:] for own in inputs]
            owners = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
            if not size < len(owners) <= most:
                break
            basis, size = np.hstack(parts), len(owners)
            basis = np.c_[basis - self.weights @ basis, np.ones(len(basis))]
            fit = self.groups.fit(basis, self.y, self.weights)
            loss = self.groups.loss(basis, self.y, self.weights, fit)
            if loss < least:
                best, least = (basis, np.append(owners, -1), *fit), loss
        return best

    def _others(self, column: int) -> Array:
        """The sum of the other inputs' main effects at each row, with a mean of 0."""
        if self._noise:
            return self._noise.of(column)
        if self._additive is None:
            return np.zeros_like(self.y)
        basis, owners, *fit = self._additive
        others = self.groups.held_out(basis * ((owners != column) & (owners >= 0)), *fit)
        return others - self.weights @ others

    def _alone(self, column: int) -> Array:
        """The outputs, less what is known to be only noise to this column."""
        own = held_out(self.guess(column), self.labels) if self.guess else 0
        return self.y + own - self._others(column)

    @cached_property
    def interactions(self) -> Array:
        """Of shape (outputs,): the variance that the additive fit leaves."""
        fitted = 0 if self._additive is None else self._additive[0] @ self._additive[2]
        return self.weights @ (self.y - fitted) ** 2

    def spread(self, column: int, points: Array, mean: Array) -> Array:
        """Of shape (outputs, k): the variance of the output about a curve, near its `points`."""
        codes = self.table.codes[:, column]
        nearest = np.abs(codes[:, None] - codes[points]).argmin(axis=1)
        weights = (nearest == np.arange(len(points))[:, None]) * self.weights
        return (weights @ (self.y - mean.T[nearest]) ** 2).T / weights.sum(axis=1)

    def trend(self, column: int) -> Estimate:
        """Of shape (outputs,): the slope of the output on the input's rank, from 0 to 1."""
        own = self._input(column)
        basis, weights = np.c_[own.ranks, np.ones(len(own.x))], self.weights * (own.codes >= 0)
        coefficients, moves = self.groups.fit(basis, self._alone(column), weights)
        return Estimate(coefficients[0], {"runs": jackknife(moves[:, 0])})

    def steps(self, column: int) -> Estimate:
        """Of shape (outputs, k): the means over rising ranges of the input's values.

        Unlike a spline, which wavers beside a jump, they are monotone if the main effect is.
        """
        own = self._input(column)
        count = int(np.clip(self.n_independent / _ROWS_PER_TERM, 4, N_STEPS))
        ranges = np.where(own.codes < 0, -1, np.searchsorted(_spaced(count + 1), own.ranks))
        basis = (ranges[:, None] == np.unique(ranges[ranges >= 0])).astype(float)
        y = self._alone(column)
        means, moves = self.groups.fit(basis, y, self.weights)
        unseen = self._unseen((y - basis @ means) * (ranges >= 0)[:, None], basis.sum(axis=0))
        return Estimate(
            means.T, {"runs": jackknife(moves.transpose(0, 2, 1)), "unseen": Error(unseen)}
        )

    def _unseen(self, residuals: Array, counts: Array) -> Array:
        """Few rows may agree by chance, so allow for one more that does not."""
        spread = np.maximum(self.weights @ residuals**2, self.jumps**2)
        return spread[:, None] / counts**2

    def curve(self, column: int) -> tuple[Array, Estimate]:
        """The rows that hold the curve's k values, and its estimate, of shape (outputs, k)."""
        own, others = self._input(column), self._others(column)
        y, points, splines = self.y - others, own.points(), own.splines()
        # Beyond the curve's ends, a few far values would decide the choice.
        reach = own.codes[points].max(), own.codes[points[0]]
        scored = self.weights * (own.codes <= reach[0]) * (own.codes >= reach[1])
        guesses = self.guess(column) if self.guess else np.zeros((1, *y.shape))
        guess, alone = guesses.mean(axis=0), self._alone(column)
        values, moves, losses, unseen, doubts = [], [], [], [], []
        for spline in splines[min(2, len(splines) - 1) :]:
            basis = own.basis(*spline)
            fit = self.groups.fit(basis, y, self.weights)
            values.append((guess[points] + basis[points] @ fit[0]).T)
            moves.append((basis[points] @ fit[1]).transpose(2, 0, 1))
            weighted = basis.T * self.weights
            at = basis[points] @ np.linalg.pinv(weighted @ basis, hermitian=True)
            leverages = (at * basis[points]).sum(axis=1)
            # Where the folds disagree in more detail than the spline has, nothing corrects them.
            detail = guesses[:, points] - at @ (weighted @ guesses)
            doubts.append((len(guesses) - 1) * detail.var(axis=0).T)
            unseen.append(self._unseen(y - basis @ fit[0], len(y) / leverages))
            # The guess errs at the scale of its own detail, so the whole curve sets the knots.
            whole = self.groups.fit(basis, alone, self.weights) if self.guess else fit
            losses.append(scored @ (alone - self.groups.held_out(basis, *whole)) ** 2)
        best, outputs = np.argmin(losses, axis=0), np.arange(y.shape[1])
        chosen = np.minimum(best + 1, len(losses) - 1)
        mean, moved = np.array(values)[chosen, outputs], np.array(moves)[chosen, outputs]
        if not (self.balanced or self._noise):
            sums = np.add.reduceat(self.weights[:, None] * others, self.groups.starts)
            rest = 1 - np.add.reduceat(self.weights, self.groups.starts)
            moved = moved - (sums / rest[:, None]).T[..., None]
        errors = {"runs": jackknife(moved.transpose(1, 0, 2))}
        errors["unseen"] = Error(np.array(unseen)[chosen, outputs])
        errors["surrogate"] = Error(np.array(doubts)[chosen, outputs])
        return points, Estimate(mean, errors)
