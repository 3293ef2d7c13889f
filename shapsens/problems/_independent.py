"""Nonlinear problems with independent inputs, from section 4 of Goda (2021)."""

from functools import cached_property, partial, reduce
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from shapsens._typing import Array
from shapsens.games import dual
from shapsens.problems._problem import (
    MAX_TABLE_INPUTS,
    Answers,
    Formula,
    Problem,
    check_finite,
    coalition_sums,
)
from shapsens.samplers import Independent, lognormal


def ishigami(a: float = 7, b: float = 0.1) -> Problem:
    """Return the Ishigami function, whose last input acts only together with the first.

    The model is sin x1 + a sin² x2 + b x3⁴ sin x1, with inputs uniform on [-π, π].

    Parameters
    ----------
    a, b : float, default=7 and 0.1
        The coefficients.

    Returns
    -------
    Problem

    Examples
    --------
    >>> from shapsens.problems import ishigami
    >>> ishigami().first_order.round(3)
    array([0.314, 0.442, 0.   ])
    >>> ishigami().shapley_effects.round(3)
    array([0.436, 0.442, 0.122])
    """
    check_finite(a=a, b=b)
    return Problem(
        "ishigami",
        Formula(ishigami_function, 3, a=a, b=b),
        Independent([stats.uniform(-np.pi, 2 * np.pi)] * 3),
        Answers(partial(_ishigami_totals, a, b)),
    )


def ishigami_function(x1: Array, x2: Array, x3: Array, *unused: Array, a: float, b: float) -> Array:
    return np.sin(x1) * (1 + b * (x3 * x3) ** 2) + a * np.sin(x2) ** 2


def _ishigami_totals(a: float, b: float) -> Array:
    components = {
        0b001: (1 + b * np.pi**4 / 5) ** 2 / 2,
        0b010: a**2 / 8,
        0b101: 8 * b**2 * np.pi**8 / 225,
    }
    return np.array([sum(v for u, v in components.items() if u & mask) for mask in range(8)])


def sobol_g(d: int | None = None, a: ArrayLike | None = None) -> Problem:
    """Return Sobol's g function, which has kinks and interactions of every order.

    The model is the product of (abs(4 x_j - 2) + a_j) / (1 + a_j), with inputs uniform on [0, 1].

    Parameters
    ----------
    d : int, default=None
        The number of inputs: by default the length of `a`, or 10. Past 20, `pme` and
        `coalition_values` are None.
    a : float or array-like of shape (d,), default=None
        Not negative. The larger a_j, the less input j matters. None means 0, 1, ..., d - 1.

    Returns
    -------
    Problem

    Examples
    --------
    >>> from shapsens.problems import sobol_g
    >>> sobol_g(10).shapley_effects[:3].round(3)
    array([0.614, 0.172, 0.078])
    """
    if d is None:
        d = 10 if a is None or not np.ndim(a) else np.size(a)
    if not isinstance(d, Integral) or d < 1:
        raise ValueError(f"d must be a whole number of inputs, 1 or more; got {d!r}.")
    offsets = np.array(np.arange(d) if a is None else a, dtype=float)
    if offsets.shape not in [(), (d,)] or not (np.isfinite(offsets) & (offsets >= 0)).all():
        raise ValueError(f"a must be one number or d={d} numbers, finite and >= 0; got {a!r}.")
    offsets = np.full(d, offsets)
    return Problem(
        "sobol_g",
        Formula(_g_function, int(d), a=offsets),
        Independent([stats.uniform()] * int(d)),
        _ProductAnswers((1 + offsets) ** -2 / 3),
    )


def _g_function(*columns: Array, a: Array) -> Array:
    factors = ((np.abs(4 * x - 2) + a_j) / (1 + a_j) for x, a_j in zip(columns, a, strict=True))
    return reduce(np.multiply, factors)


class _ProductAnswers(Answers):
    """Answers for a product of independent factors with mean 1 and the given variances."""

    def __init__(self, variances: Array) -> None:
        super().__init__(self._totals if len(variances) <= MAX_TABLE_INPUTS else None)
        self._variances = variances
        self._log_mean_square = np.log1p(variances).sum()
        self._variance_over_mean_square = -np.expm1(-self._log_mean_square)

    def _totals(self) -> Array:
        return -np.exp(self._log_mean_square) * np.expm1(-coalition_sums(np.log1p(self._variances)))

    @cached_property
    def variance(self) -> float:
        return float(np.expm1(self._log_mean_square))

    @cached_property
    def first_order(self) -> Array:
        return self._variances * np.exp(-self._log_mean_square) / self._variance_over_mean_square

    @cached_property
    def total_order(self) -> Array:
        return self._variances / (1 + self._variances) / self._variance_over_mean_square

    @cached_property
    def shapley_effects(self) -> Array:
        # s_j times the integral over [0, 1] of the product of (1 + t s_k) over k != j. That is a
        # polynomial: the rule is exact up to 512 inputs, and has converged to rounding beyond.
        t, weights = special.roots_sh_legendre(min(len(self._variances) // 2 + 1, 256))
        log_factors = np.log1p(np.outer(t, self._variances))
        log_others = log_factors.sum(axis=1, keepdims=True) - log_factors
        integrals = weights @ np.exp(log_others - self._log_mean_square)
        return self._variances * integrals / self._variance_over_mean_square


def plate_buckling() -> Problem:
    """Return the buckling strength of a plate under compression (Goda, 2021, section 4.3).

    Its six inputs are named, and normal or log-normal. The answers come from Gauss-Hermite
    quadrature, good to twelve decimals.

    Returns
    -------
    Problem

    Examples
    --------
    >>> from shapsens.problems import plate_buckling
    >>> plate_buckling().shapley_effects.round(3)
    array([0.017, 0.042, 0.486, 0.189, 0.039, 0.226])
    """
    marginals = {
        "width": stats.norm(23.808, 23.808 * 0.028),
        "thickness": lognormal(mean=0.525, cv=0.044),
        "yield_stress": lognormal(mean=44.2, cv=0.1235),
        "elastic_modulus": stats.norm(28623, 28623 * 0.076),
        "initial_deflection": stats.norm(0.35, 0.35 * 0.05),
        "residual_stress": stats.norm(5.25, 5.25 * 0.07),
    }
    return Problem(
        "plate_buckling",
        Formula(_buckling_strength, 6),
        Independent(marginals),
        Answers(partial(_buckling_totals, list(marginals.values()))),
    )


def _buckling_strength(
    width: Array,
    thickness: Array,
    yield_stress: Array,
    elastic_modulus: Array,
    initial_deflection: Array,
    residual_stress: Array,
) -> Array:
    slenderness = width / thickness * np.sqrt(yield_stress / elastic_modulus)
    return (
        (2.1 / slenderness - 0.9 / slenderness**2)
        * (1 - 0.75 * initial_deflection / slenderness)
        * (1 - 2 * thickness * residual_stress / width)
    )


def _buckling_totals(marginals: list, n_nodes: int = 9) -> Array:
    scores, weights = special.roots_hermitenorm(n_nodes)
    weights /= weights.sum()
    outputs = _buckling_strength(*np.ix_(*(law.ppf(special.ndtr(scores)) for law in marginals)))
    axes = np.ix_(*[weights] * len(marginals))

    # Each pass doubles the list, so that entry A ends as E[Y | the inputs in A] on the grid.
    means = [outputs]
    for j, weight in enumerate(axes):
        means = [(mean * weight).sum(axis=j, keepdims=True) for mean in means] + means
    closed = []
    for mask, mean in enumerate(means):
        mass = reduce(np.multiply, [w for j, w in enumerate(axes) if mask >> j & 1], np.ones(1))
        closed.append((mass * (mean - means[0]) ** 2).sum())
    return dual(closed)
