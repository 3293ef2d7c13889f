"""Nonlinear models of correlated Gaussian inputs, from Herin et al. (2022)."""

from functools import partial

import numpy as np

from shapsens._typing import Array
from shapsens.games import dual
from shapsens.problems._independent import ishigami_function
from shapsens.problems._problem import Answers, Formula, Problem, check_finite, correlated_pair
from shapsens.samplers import MultivariateNormal


def linear_interaction(rho: float = 0.8, alpha: float = 0.5) -> Problem:
    """Return y = x1 + (1 - alpha) x2 + x1 x2 (Herin et al., 2022, section 4.3).

    The preprint prints the last term as alpha x1 x2, but its variance and its table are those
    of the model here.

    Parameters
    ----------
    rho : float, default=0.8
        The correlation of the two standard normal inputs.
    alpha : float, default=0.5
        At 0 the inputs play the same part. At 1, x2 acts only through the interaction.

    Returns
    -------
    Problem

    Examples
    --------
    >>> from shapsens.problems import linear_interaction
    >>> problem = linear_interaction(rho=0, alpha=1)
    >>> problem.shapley_effects, problem.pme.round(3)
    (array([0.75, 0.25]), array([0.667, 0.333]))
    """
    check_finite(alpha=alpha)
    return Problem(
        "linear_interaction",
        Formula(_interaction_function, 2, slope=1 - alpha),
        MultivariateNormal(np.zeros(2), correlated_pair(2, 0, 1, rho)),
        Answers(partial(_interaction_totals, rho, 1 - alpha)),
    )


def _interaction_function(x1: Array, x2: Array, *, slope: float) -> Array:
    return x1 + slope * x2 + x1 * x2


def _interaction_totals(rho: float, slope: float) -> list[float]:
    unshared = 1 - rho**2
    return [0, 2 * unshared, (1 + slope**2) * unshared, 2 + slope**2 + 2 * slope * rho + rho**2]


def correlated_ishigami(rho: float = 0.8) -> Problem:
    """Return the Ishigami function with an unused x4 tied to x1 (Herin et al., 2022, section 5.2).

    The model is sin x1 + 7 sin² x2 + 0.1 x3⁴ sin x1. The four inputs are centred normals with
    standard deviation π / 3.

    Parameters
    ----------
    rho : float, default=0.8
        The correlation of x1 and x4. The preprint prints it in the place of their covariance.

    Returns
    -------
    Problem

    Examples
    --------
    >>> from shapsens.problems import correlated_ishigami
    >>> problem = correlated_ishigami(0.8)
    >>> problem.shapley_effects.round(3), problem.pme.round(3)
    (array([0.105, 0.806, 0.05 , 0.04 ]), array([0.136, 0.806, 0.058, 0.   ]))
    """
    a, b, input_variance = 7, 0.1, (np.pi / 3) ** 2
    return Problem(
        "correlated_ishigami",
        Formula(ishigami_function, 4, a=a, b=b),
        MultivariateNormal(np.zeros(4), input_variance * correlated_pair(4, 0, 3, rho)),
        Answers(partial(_ishigami_totals, rho, a, b, input_variance)),
    )


def _ishigami_totals(rho: float, a: float, b: float, s2: float) -> Array:
    """Use E cos(k x) = exp(-k² s2 / 2), E x⁴ = 3 s2² and E x⁸ = 105 s2⁴ for x ~ N(0, s2)."""
    knows_x1, knows_x2, knows_x3, knows_x4 = np.arange(16) >> np.arange(4)[:, None] & 1
    known_share_of_x1 = np.maximum(knows_x1, knows_x4 * rho**2)
    sine = np.exp(-s2) * np.sinh(s2 * known_share_of_x1)  # Var E[sin x1 | the known inputs]
    amplitude = (1 + 3 * b * s2**2) ** 2 + knows_x3 * 96 * b**2 * s2**4
    return dual(sine * amplitude + knows_x2 * a**2 * np.expm1(-4 * s2) ** 2 / 8)
