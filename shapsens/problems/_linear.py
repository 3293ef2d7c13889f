"""Linear models of Gaussian inputs."""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.sparse.csgraph import connected_components

from shapsens._typing import Array
from shapsens.games import proportional_values, shapley_values
from shapsens.problems._problem import (
    MAX_TABLE_INPUTS,
    Answers,
    Formula,
    Problem,
    check_finite,
    coalition_sums,
    correlated_pair,
)
from shapsens.samplers import Independent, MultivariateNormal

_ROUNDING = 1e-13  # A variance this small, relative to those it came from, is a zero.


def weighted_sum(coefficients: ArrayLike = (1, 2, 3)) -> Problem:
    """Return a weighted sum of independent standard normals, on which every index agrees.

    Parameters
    ----------
    coefficients : array-like of shape (d,), default=(1, 2, 3)
        The weights. An input's share is proportional to the square of its weight.

    Returns
    -------
    Problem

    Examples
    --------
    >>> from shapsens.problems import weighted_sum
    >>> weighted_sum([1, 2, 0]).pme
    array([0.2, 0.8, 0. ])
    """
    beta = _check_coefficients(coefficients)
    return _problem(
        "weighted_sum", beta, np.eye(len(beta)), Independent([stats.norm()] * len(beta))
    )


def linear_gaussian(
    coefficients: ArrayLike = (1, -1, 2, 0.5, 0, 1.5, 0, -0.5), cov: ArrayLike | None = None
) -> Problem:
    """Return a linear model of centred Gaussian inputs with any covariance.

    Parameters
    ----------
    coefficients : array-like of shape (d,), default=(1, -1, 2, 0.5, 0, 1.5, 0, -0.5)
        The weights.
    cov : array-like of shape (d, d), default=None
        The covariance, which may be singular. None means ``0.7 ** abs(i - j)``. Independent
        blocks of inputs are solved apart, so `shapley_effects` and `pme` are known for any d
        unless one block has more than 20 inputs.

    Returns
    -------
    Problem

    Examples
    --------
    >>> from shapsens.problems import linear_gaussian
    >>> linear_gaussian().pme.round(2)
    array([0.06, 0.04, 0.55, 0.06, 0.  , 0.27, 0.  , 0.02])
    """
    beta = _check_coefficients(coefficients)
    positions = np.arange(len(beta))
    cov = np.array(0.7 ** abs(positions[:, None] - positions) if cov is None else cov, dtype=float)
    if cov.shape != (len(beta), len(beta)):
        raise ValueError(
            f"cov must have shape ({len(beta)}, {len(beta)}), a row and a column for each "
            f"coefficient; got shape {cov.shape}."
        )
    return _problem("linear_gaussian", beta, cov)


def shapley_joke(rho: float = 0.8) -> Problem:
    """Return y = x1, where the unused x2 gets a Shapley effect (Herin et al., 2022, example 1).

    Parameters
    ----------
    rho : float, default=0.8
        The correlation of the two standard normal inputs.

    Returns
    -------
    Problem

    Examples
    --------
    >>> from shapsens.problems import shapley_joke
    >>> shapley_joke(0.8).shapley_effects, shapley_joke(0.8).pme
    (array([0.68, 0.32]), array([1., 0.]))
    """
    return _problem("shapley_joke", np.array([1.0, 0]), correlated_pair(2, 0, 1, rho))


def exogenous_linear(rho: float = 0.8) -> Problem:
    """Return y = x1 + x2, with an unused x3 tied to x1 (Herin et al., 2022, section 4.1).

    Parameters
    ----------
    rho : float, default=0.8
        The correlation of x1 and x3. All three inputs are standard normal.

    Returns
    -------
    Problem

    Examples
    --------
    >>> from shapsens.problems import exogenous_linear
    >>> exogenous_linear(0.8).shapley_effects
    array([0.34, 0.5 , 0.16])
    """
    return _problem("exogenous_linear", np.array([1.0, 1, 0]), correlated_pair(3, 0, 2, rho))


def unbalanced_linear(rho: float = 0.8, beta: float = 2) -> Problem:
    """Return y = x1 + beta x2 + x3, with x2 and x3 correlated (Herin et al., 2022, section 4.2).

    Parameters
    ----------
    rho : float, default=0.8
        The correlation of x2 and x3. All three inputs are standard normal.
    beta : float, default=2
        The weight of x2.

    Returns
    -------
    Problem

    Examples
    --------
    >>> from shapsens.problems import unbalanced_linear
    >>> problem = unbalanced_linear(rho=0.99, beta=10)
    >>> problem.shapley_effects.round(2), problem.pme.round(2)
    (array([0.01, 0.5 , 0.49]), array([0.01, 0.98, 0.01]))
    """
    check_finite(beta=beta)
    return _problem("unbalanced_linear", np.array([1.0, beta, 1]), correlated_pair(3, 1, 2, rho))


def _check_coefficients(coefficients: ArrayLike) -> Array:
    beta = np.array(coefficients, dtype=float)
    if beta.ndim != 1 or not beta.size or not np.isfinite(beta).all():
        raise ValueError(f"coefficients must be a list of finite numbers; got {coefficients!r}.")
    return beta


def _problem(name: str, beta: Array, cov: Array, sampler: Any = None) -> Problem:
    if sampler is None:
        sampler = MultivariateNormal(np.zeros(len(beta)), cov)
    model = Formula(_linear_function, len(beta), coefficients=beta)
    return Problem(name, model, sampler, _LinearAnswers(beta, cov))


def _linear_function(*columns: Array, coefficients: Array) -> Array:
    # Not a matrix product, whose rounding depends on where a row lies in the batch.
    return reduce(np.add, map(np.multiply, coefficients, columns))


class _LinearAnswers(Answers):
    def __init__(self, beta: Array, cov: Array) -> None:
        std = np.sqrt(np.diag(cov))
        self._beta = beta * std
        std = np.where(std > 0, std, 1)
        self._correlation = cov / np.outer(std, std)
        if self.variance <= _ROUNDING * (self._beta**2).sum():
            raise ValueError(
                f"With coefficients {beta.tolist()} the output is constant, so it has no variance "
                "to share. Give a weight to an input that varies."
            )
        totals = partial(_total_variances, self._beta, self._correlation)
        super().__init__(totals if len(beta) <= MAX_TABLE_INPUTS else None)

    @cached_property
    def variance(self) -> float:
        return float(self._beta @ self._correlation @ self._beta)

    @cached_property
    def first_order(self) -> Array:
        return (self._correlation @ self._beta) ** 2 / self.variance

    @cached_property
    def total_order(self) -> Array:
        if self.coalition_values is not None:
            return self.coalition_values[1 << np.arange(len(self._beta))]
        # Var(x_j | the rest) is 1 over the inverse's diagonal, or 0 if x_j is in an exact relation.
        eigenvalues, vectors = np.linalg.eigh(self._correlation)
        free = eigenvalues > _ROUNDING * eigenvalues[-1]
        precision = np.where(
            (vectors[:, ~free] ** 2).sum(axis=1) > _ROUNDING,
            np.inf,
            vectors[:, free] ** 2 @ (1 / eigenvalues[free]),
        )
        return self._beta**2 / precision / self.variance

    @cached_property
    def shapley_effects(self) -> Array | None:
        return self._by_block(shapley_values)

    @cached_property
    def pme(self) -> Array | None:
        return self._by_block(proportional_values)

    def _by_block(self, allocate: Callable[[Array], Array]) -> Array | None:
        n_blocks, labels = connected_components(self._correlation != 0, directed=False)
        if np.bincount(labels).max() > MAX_TABLE_INPUTS:
            return None
        shares = np.empty(len(labels))
        for label in range(n_blocks):
            block = np.flatnonzero(labels == label)
            correlation = self._correlation[np.ix_(block, block)]
            shares[block] = allocate(_total_variances(self._beta[block], correlation))
        return shares / self.variance


def _total_variances(beta: Array, correlation: Array) -> Array:
    """Return Var(the sum of beta_j x_j over A | the other inputs) for every set A.

    Each entry of `cov` is the covariance of the inputs not yet visited and, last, of the sum so
    far. An input is either conditioned on or added to the sum, which doubles the entries.
    """
    cov = np.pad(correlation, (0, 1))[None]
    for weight in beta:
        pivot, cross, rest = cov[:, :1, :1], cov[:, 1:, :1], cov[:, 1:, 1:]
        slope = cross / np.where(pivot > _ROUNDING, pivot, np.inf)
        conditioned = rest - slope * cross.swapaxes(1, 2)
        added = cov.copy()
        added[:, -1, :] += weight * added[:, 0, :]
        added[:, :, -1] += weight * added[:, :, 0]
        cov = np.concatenate([conditioned, added[:, 1:, 1:]])
    variances = cov.ravel()
    return np.where(variances > _ROUNDING * coalition_sums(beta**2), variances, 0)
