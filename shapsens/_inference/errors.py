"""An estimate's error, as named sources that `Estimate` combines into one interval.

The sources are "runs" (Monte Carlo error), "rows" (the sampling error of a table's rows),
"surrogate", and bounds on a bias, such as "unseen" for what was too rare to show. They are
independent, so their variances add, with the degrees of freedom of Satterthwaite (1946). Bounds
move the interval's ends outward. Those for what went unseen are confidence limits themselves, so
they add in squares (Zou and Donner 2008).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import stdtrit

from shapsens._typing import Array

_ROUNDING = 1e-12
CONFIDENCE_LIMITS = "unseen", "unmet", "missed"
# A score interval would take 1, but a sample that missed a tail also understates its skewness.
# Tuned on the benchmark's tables.
_SKEWNESS_WEIGHT = 1.5


def covariance(factors: Array) -> Array:
    """The variance that `Error.factors` stand for."""
    # If one group holds all the variation, nothing is known.
    return np.nan_to_num((factors[0] * factors[1]).sum(axis=0), nan=1.0).clip(0)


def skewness_of(factors: Array) -> Array:
    """The skewness of the estimate: near 1 or -1 if a single group makes most of its spread."""
    pulls = factors.sum(axis=0)
    norms = np.sqrt((pulls**2).sum(axis=0))
    return np.nan_to_num(((pulls / norms.clip(1e-300)) ** 3).sum(axis=0))


@dataclass(frozen=True)
class Error:
    """One source of error. Each field broadcasts against the estimate.

    `factors` (2, resamples, ...) give the covariance of any two values, as the sum over the
    resamples of factors[0] at the one times factors[1] at the other. Without them, the values'
    errors count as independent.
    """

    variance: Any = 0.0
    dof: float = np.inf
    skewness: Any = 0.0
    below: Any = 0.0
    above: Any = 0.0
    factors: Array | None = None

    def scaled(self, factor: Any) -> "Error":
        """The error of the estimate times a known, positive factor."""
        bounds = self.below * factor, self.above * factor
        factors = None if self.factors is None else self.factors * factor
        return Error(self.variance * factor**2, self.dof, self.skewness, *bounds, factors)


@dataclass(frozen=True)
class Estimate:
    """Values with their errors by source.

    A variance is held in standardised units, and `unit` is the output's spread: its square can be
    beyond the range of floats while the shares are not.
    """

    standardised: Array
    errors: dict[str, Error] = field(default_factory=dict)
    unit: Any = 1.0

    def _in_units(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return values * self.unit * self.unit

    def _total(self, values: Any) -> Array:
        return sum(values, np.where(np.isnan(self.standardised), np.nan, 0))

    @cached_property
    def _variance(self) -> Array:
        return self._total(error.variance for error in self.errors.values())

    @property
    def value(self) -> Array:
        return self._in_units(self.standardised)

    @property
    def stderr(self) -> Array:
        return self._in_units(np.sqrt(self._variance))

    @property
    def for_comparing(self) -> "Estimate":
        """Without the room for what no run has met, which favours none of the values."""
        return replace(self, errors={k: e for k, e in self.errors.items() if k != "unmet"})

    def combined(self, weights: Array, axis: int) -> "Estimate":
        """The estimate of `weights` (m, k) times the k values along `axis`, which becomes m long.

        A value of weight 0 may be NaN.
        """
        shape, axis = (
            self.standardised.shape,
            axis % self.standardised.ndim - self.standardised.ndim,
        )

        def apply(matrix: Array, values: Any) -> Array:
            values = np.broadcast_to(values, np.broadcast_shapes(np.shape(values), shape))
            values = np.moveaxis(values, axis, -1)
            unknown = np.isnan(values) @ (matrix != 0).T
            return np.moveaxis(
                np.where(unknown, np.nan, np.nan_to_num(values) @ matrix.T), -1, axis
            )

        errors, up, down = {}, weights.clip(0), (-weights).clip(0)
        for source, error in self.errors.items():
            below = apply(up, error.below) + apply(down, error.above)
            above = apply(up, error.above) + apply(down, error.below)
            variance = apply(weights**2, error.variance)
            factors, skewness = None, np.zeros_like(variance)
            if error.factors is not None:
                factors = apply(weights, error.factors)
                variance = covariance(factors)
                skewness = np.any(error.skewness) * skewness_of(factors)
            errors[source] = Error(variance, error.dof, skewness, below, above, factors)
        return Estimate(apply(weights, self.standardised), errors)

    def reach(self, source: str, level: float) -> Array:
        """The half-width that one source would give alone."""
        alone = Estimate(self.standardised, {source: self.errors.get(source, Error())})
        return np.diff(alone.interval(level))[..., 0] / 2

    def interval(self, level: float) -> Array:
        errors = self.errors.values()
        weighted = [(e, e.variance / self._variance.clip(1e-300)) for e in errors]
        dof = 1 / self._total(weight**2 / e.dof for e, weight in weighted).clip(1e-9)
        distinct, positions = np.unique(dof, return_inverse=True)
        quantile = stdtrit(distinct, (1 + level) / 2)[positions].reshape(dof.shape)
        # As in Wilson's interval, the variance is that at the interval's end: it grows toward
        # the long tail, by the third cumulant over the second. The other side is left as it is.
        skewness = self._total(e.skewness * weight**1.5 for e, weight in weighted)
        lean = _SKEWNESS_WEIGHT * quantile * skewness / 2
        down, up = (np.maximum(np.hypot(1, lean) + side, 1) for side in (-lean, lean))
        reach = quantile * np.sqrt(self._variance) + _ROUNDING * abs(self.standardised)
        limits = [e for source, e in self.errors.items() if source in CONFIDENCE_LIMITS]
        bounds = [e for source, e in self.errors.items() if source not in CONFIDENCE_LIMITS]
        below = np.hypot(down * reach, self._total(e.below for e in limits))
        above = np.hypot(up * reach, self._total(e.above for e in limits))
        low = self.standardised - below - self._total(e.below for e in bounds)
        high = self.standardised + above + self._total(e.above for e in bounds)
        return np.stack([self._in_units(low), self._in_units(high)], axis=-1)
