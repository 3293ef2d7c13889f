"""Distributions of one input that SciPy lacks, or whose parameters are easy to get wrong."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats


class Categorical:
    """An input that takes one of a few values.

    Parameters
    ----------
    values : sequence
        Numbers, booleans or labels. With labels, the model gets a pandas frame.
    probabilities : sequence of float, optional
        One for each value, summing to 1. Equal by default.

    Examples
    --------
    >>> Categorical(["steel", "aluminium"], [0.8, 0.2])
    Categorical(['steel', 'aluminium'], [0.8, 0.2])
    """

    def __init__(self, values: Sequence[Any], probabilities: Sequence[float] | None = None):
        if isinstance(values, str | Mapping | set) or np.ndim(values) != 1 or not len(values):
            raise ValueError(f"Categorical needs a non-empty list of values, got {values!r}.")
        self.values = list(values)
        count = len(self.values)
        weights = np.full(count, 1 / count) if probabilities is None else probabilities
        self.probabilities = np.array(weights, dtype=float)
        if (
            self.probabilities.shape != (count,)
            or not (self.probabilities >= 0).all()
            or abs(self.probabilities.sum() - 1) > 1e-6
        ):
            raise ValueError(
                f"Categorical needs {count} probabilities, one for each value, that are not "
                f"negative and sum to 1; got {probabilities!r}."
            )

    def __repr__(self) -> str:
        return f"Categorical({self.values}, {self.probabilities.tolist()})"


def _require_positive(**parameters: float) -> None:
    for name, value in parameters.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be a positive, finite number, got {value!r}.")


def lognormal(*, mean: float, cv: float) -> Any:
    """Log-normal distribution from the mean and spread of the variable itself.

    Parameters
    ----------
    mean : float
        Mean of the variable, not of its logarithm.
    cv : float
        Coefficient of variation: the standard deviation over the mean.

    Returns
    -------
    frozen SciPy distribution

    Examples
    --------
    >>> round(float(lognormal(mean=40, cv=0.1).std()), 6)
    4.0
    """
    _require_positive(mean=mean, cv=cv)
    return stats.lognorm(np.sqrt(np.log1p(cv**2)), scale=mean / np.sqrt(1 + cv**2))


def truncated_normal(*, mean: float, std: float, low: float = -np.inf, high: float = np.inf) -> Any:
    """Normal distribution cut off at bounds given in the variable's own units.

    Parameters
    ----------
    mean, std : float
        Mean and standard deviation of the normal distribution before it is cut.
    low, high : float, optional
        The bounds. Either may be left open.

    Returns
    -------
    frozen SciPy distribution

    Examples
    --------
    >>> [float(bound) for bound in truncated_normal(mean=10, std=2, low=9, high=15).support()]
    [9.0, 15.0]
    """
    _require_positive(std=std)
    if not np.isfinite(mean):
        raise ValueError(f"mean must be a finite number, got {mean!r}.")
    if not low < high:
        raise ValueError(f"low must be below high, got low={low!r} and high={high!r}.")
    return stats.truncnorm((low - mean) / std, (high - mean) / std, loc=mean, scale=std)
