"""The robot arm of Herin et al. (2022), with the exact conditional laws of its inputs."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from shapsens._typing import Array
from shapsens.problems._problem import Answers, Formula, Problem

_ANGLE_CORRELATION = 0.95


def robot_arm() -> Problem:
    """Return the reach of an arm of four segments (Herin et al., 2022, section 5.3).

    The angles A1 to A4 are uniform on [0, 2π], joined by a Gaussian copula with correlation 0.95.
    The length L1 is uniform on [0, 1], and each of L2 to L4 is uniform between 0 and the one
    before. A1 only turns the whole arm, so its PME is 0; the 4.9% in the paper's Table 5 is the
    bias of a neighbour estimator.

    The sampler is an example of a user's own: an object with `names`, `sample` and
    `sample_conditional`.

    Returns
    -------
    Problem
        Its `shapley_effects`, `pme` and `variance` are not exact: they come from a long
        simulation and are good to about 0.001. The other answers are None.

    Examples
    --------
    >>> from shapsens.problems import robot_arm
    >>> problem = robot_arm()
    >>> problem.sampler.names[problem.pme.argmax()]
    'L1'
    """
    answers = Answers(None)
    answers.variance = 0.1855
    answers.shapley_effects = np.array([597, 1136, 788, 648, 3485, 1731, 975, 640]) / 10_000
    answers.pme = np.array([0, 2182, 766, 241, 4698, 1420, 508, 186]) / 10_000
    return Problem("robot_arm", Formula(_reach, 8), RobotArmSampler(), answers)


def _reach(*columns: Array) -> Array:
    # Measured along the first segment, so that A1 does not enter even through rounding.
    headings = np.cumsum(columns[1:4], axis=0)
    along = columns[4] + (columns[5:] * np.cos(headings)).sum(axis=0)
    across = (columns[5:] * np.sin(headings)).sum(axis=0)
    return np.hypot(along, across)


class RobotArmSampler:
    """The joint law of the arm's four angles and four lengths."""

    names = ("A1", "A2", "A3", "A4", "L1", "L2", "L3", "L4")

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Draw `n` rows."""
        return self.sample_conditional(np.zeros((n, 8)), np.zeros(8, dtype=bool), rng)

    def sample_conditional(self, X: ArrayLike, given: ArrayLike, rng: np.random.Generator) -> Array:
        """Return new rows that keep the columns of `X` where `given` is true."""
        rows, keep = np.array(X, dtype=float), np.asarray(given)
        if rows.shape[1:] != (8,) or keep.shape != (8,) or keep.dtype != bool:
            raise ValueError(
                "X must have shape (n, 8) and given must be a mask of 8 booleans; "
                f"got shape {rows.shape} and given={given!r}."
            )
        _redraw_angles(rows[:, :4], keep[:4], rng)
        _redraw_lengths(rows[:, 4:], keep[4:], rng)
        return rows

    def __repr__(self) -> str:
        return "RobotArmSampler()"


def _redraw_angles(angles: Array, keep: Array, rng: np.random.Generator) -> None:
    """Each normal score is a common factor plus its own noise: draw the factor, then the noise."""
    scores = ndtri(np.clip(angles[:, keep] / (2 * np.pi), 1e-16, 1 - 1e-16))
    noise_variance = 1 - _ANGLE_CORRELATION
    factor_variance = 1 / (1 / _ANGLE_CORRELATION + keep.sum() / noise_variance)
    factor_mean = factor_variance * scores.sum(axis=1) / noise_variance
    factor = factor_mean + np.sqrt(factor_variance) * rng.standard_normal(len(angles))
    noise = np.sqrt(noise_variance) * rng.standard_normal((len(angles), (~keep).sum()))
    angles[:, ~keep] = 2 * np.pi * ndtr(factor[:, None] + noise)


def _redraw_lengths(lengths: Array, keep: Array, rng: np.random.Generator) -> None:
    """The values -log L are the first points of a unit Poisson process.

    Between two known points the others are sorted uniforms. After the last known one, the
    process goes on as before.
    """
    previous, start = np.ones((len(lengths), 1)), 0
    for known in np.flatnonzero(keep).tolist():
        following = lengths[:, known, None]
        positions = np.sort(rng.random((len(lengths), known - start)), axis=1)
        lengths[:, start:known] = previous ** (1 - positions) * following**positions
        previous, start = following, known + 1
    lengths[:, start:] = previous * rng.random((len(lengths), 4 - start)).cumprod(axis=1)
