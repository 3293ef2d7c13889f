"""From resampled moments to shares of variance with their errors."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from shapsens._inference.curve import Curve, PointSurrogate
from shapsens._inference.errors import Error, Estimate, covariance, skewness_of
from shapsens._inference.indices import Index
from shapsens._inference.jackknife import Statistics, pulls_of
from shapsens._inference.scale import Scale
from shapsens._typing import Array

_BY_PLAYER = ("effects", "shapley_effects", "first_order", "total_order")


class Resampling(NamedTuple):
    """The statistics of `Moments`, resampled over a further source of error.

    The runs' own error is part of that spread. Either `overlap` says how many times, or `twin`
    holds the same resamples from independent runs, and only what the two share counts.
    """

    statistics: Statistics
    overlap: float = 0.0
    twin: Statistics | None = None


@dataclass
class Moments:
    """What a method measured, in the units of `scale`, and the sources of its error.

    `statistics` are resampled over `source`; "variance" and total indices include "noise".
    `biases` holds, by source and attribute name, bounds that widen the intervals: one for both
    sides, or a pair (below, above).
    `unseen` is the share that a player estimated at exactly 0 may still have, for each output.
    It may have `unmet` more, but so may any other: comparisons leave that out.
    """

    statistics: Statistics
    scale: Scale
    dof: float
    source: str = "runs"
    resamplings: dict[str, Resampling] = field(default_factory=dict)
    biases: dict[str, dict[str, Any]] = field(default_factory=dict)
    unseen: Any = 0.0
    unmet: Any = 0.0
    n_varied: Any = np.inf
    notes: list[str] = field(default_factory=list)
    surrogate: PointSurrogate | None = None


@dataclass
class Result:
    """Estimates by attribute name, each with the outputs along its first axis."""

    estimates: dict[str, Estimate]
    constant: Array
    limited_by_rows: bool = False
    """Whether more runs would hardly narrow the intervals."""

    n_samples: int = 0
    n_evaluations: int = 0
    converged: bool = False
    stale: bool = False
    """Whether the runs disproved what the plan was built on."""

    n_dropped: int = 0
    """Blocks left out for a failed run."""

    history: list["Result"] = field(default_factory=list)
    earlier: Callable[[], list["Result"]] = list
    """The steps before those in `history`. They take further analyses, so they are put off."""

    cautions: list[str] = field(default_factory=list)
    """Warnings for the user."""

    notes: list[str] = field(default_factory=list)
    """Sentences for the summary."""

    main_effect: Callable[[int], Curve] | None = None
    """A column's curve, from a method whose runs are not draws from the law."""

    surrogate: PointSurrogate | None = None
    """Under a known law of independent inputs, a first guess at the curves."""

    @property
    def shared_out(self) -> Array:
        """The outputs that have shares: those that varied, and not too rarely for any block."""
        return ~self.constant & ~np.isnan(self.estimates["variance"].value)

    def half_width(self, index: Index, level: float) -> float:
        """The widest among the intervals that `tol` speaks of."""
        intervals = (self.estimates[name].interval(level) for name in index.held_to_tol)
        widths = [np.diff(interval[~self.constant]).max(initial=0) for interval in intervals]
        return float(max(widths)) / 2

    def variances(self, index: Index, source: str) -> Array:
        """One source's variance in each of the values that `tol` speaks of."""
        estimates = (self.estimates[name] for name in index.held_to_tol)
        parts = (e.errors.get(source, Error()).variance + 0 * e.value for e in estimates)
        return np.nan_to_num(np.concatenate([part.ravel() for part in parts]))

    def lasting_variances(self, index: Index) -> Array:
        """Those from a table's rows, with what the law that was learnt from them leaves."""
        return np.sum([self.variances(index, name) for name in ("rows", "noise", "law")], axis=0)

    def rows_dominate(self, index: Index) -> bool:
        """Whether the variance from the runs is at most a quarter of that from the rows, both for
        the widest interval and summed. Endless runs would then narrow them by under 11%."""
        runs, rows = self.variances(index, "runs"), self.lasting_variances(index)
        widest = (runs + rows).argmax()
        return bool(
            rows.any() and 4 * runs[widest] <= rows[widest] and 4 * runs.sum() <= rows.sum()
        )

    def as_step(self, index: Index) -> "Result":
        """What the history keeps."""
        estimates = {name: self.estimates[name] for name in index.held_to_tol}
        return replace(self, estimates=estimates, history=[], earlier=list, surrogate=None)


def _error(name: str, factors: Array, dof: float, skewness: Any = 0.0) -> Error:
    # Nobody combines the values of a table of coalitions, whose factors are large.
    kept = factors if name in (*_BY_PLAYER, "variance") else None
    return Error(covariance(factors), dof, skewness, factors=kept)


def _unseen(value: Array, share: Any) -> Error:
    above = (value == 0) * np.reshape(share, (-1, 1))
    # If a player at 0 may hold most of the variance, the others may hold little of it.
    most = above.max(axis=1, keepdims=True)
    return Error(below=(most > 0.5) * most * (value > 0), above=above)


def to_result(moments: Moments, index: Index) -> Result:
    scale, estimates = moments.scale, {}
    others = {
        source: (index.shares(statistics), overlap, index.shares(twin) if twin else None)
        for source, (statistics, overlap, twin) in moments.resamplings.items()
    }
    for name, values in index.shares(moments.statistics).items():
        value, own = values[0].copy(), pulls_of(values)
        errors = {moments.source: _error(name, np.stack([own, own]), moments.dof)}
        for source, (shares, overlap, twin) in others.items():
            factors = np.stack([pulls_of(shares[name]), pulls_of((twin or shares)[name])])
            dof, skewness = factors.shape[1] - 1, skewness_of(factors)
            if overlap:
                factors = np.concatenate([factors, [own, -overlap * own]], axis=1)
            errors[source] = _error(name, factors, dof, skewness)
        for source, bounds in moments.biases.items():
            if name in bounds:
                bound = bounds[name]
                below, above = bound if isinstance(bound, tuple) else (bound, bound)
                errors[source] = replace(errors.get(source, Error()), below=below, above=above)
        if name == "variance":
            # The output varied, but in no block.
            value[(value == 0) & ~scale.constant] = np.nan
        else:
            value[scale.constant] = np.nan
        if name in _BY_PLAYER:
            errors["unseen"] = _unseen(value, moments.unseen)
            errors["unmet"] = _unseen(value, moments.unmet)
        estimates[name] = Estimate(value, errors, scale.unit if name == "variance" else 1.0)
    return Result(estimates, scale.constant, notes=list(moments.notes), surrogate=moments.surrogate)
