"""Checking and ranking the numbers given to a Display."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from shapsens._typing import Array


def as_floats(name: str, values: ArrayLike | None, *shape: int) -> Array:
    """Return floats of the given shape. None stands for unknown values, which are NaN."""
    if values is None:
        return np.full(shape, np.nan)
    array = np.asarray(values, dtype=float)
    if array.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape} to match the other arguments; got {array.shape}."
        )
    if not array.size:
        raise ValueError(f"{name} is empty, with shape {shape}: there is nothing to draw.")
    return array


def largest_first(scores: Array, max_inputs: int | None, room: int) -> Array:
    """Return the positions of the `max_inputs` largest scores, or of as many as have room."""
    if max_inputs is not None and (not isinstance(max_inputs, Integral) or max_inputs < 1):
        raise ValueError(f"max_inputs must be None or a positive integer; got {max_inputs!r}.")
    return np.argsort(-scores, kind="stable")[: max_inputs or room]


def view_limits(estimates: Array, ends: Array) -> tuple[float, float]:
    """Return a range that holds 0, the estimates, and the interval ends that are near a share."""
    points = np.r_[0.0, estimates.ravel(), ends[(ends >= -0.5) & (ends <= 1.5)]]
    points = points[np.isfinite(points)]
    low, high = points.min(), points.max()
    span = high - low or 1.0
    below = 0.15 if (ends < low).any() else 0.02
    above = 0.15 if (ends > high).any() else 0.05
    return low - below * span, low + (1 + above) * span
