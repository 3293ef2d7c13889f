"""Comparing the values of one estimate with each other, from their joint errors.

A value's rank interval counts the others that are surely above it and surely below it. Those
tests are made together, by Holm's (1979) step-down rule, so the interval holds its true rank with
at least the stated confidence (Mogstad, Romano, Shaikh and Wilhelm 2024).
"""

import numpy as np
from scipy.special import stdtr

from shapsens._inference.errors import CONFIDENCE_LIMITS, Estimate
from shapsens._typing import Array

# Values that are equal in theory differ by rounding, also where their errors are 0.
_ROUNDING = 1e-10
# Pairs compared at a time, to bound the memory.
_PAGE_PAIRS = 2**18


def compare(estimate: Estimate, output: int, rows: slice = slice(None)) -> tuple[Array, Array]:
    """For an estimate of shape (outputs, k): value a minus value b, for a in `rows` and each b.

    The second array holds the one-sided p-value of that sign.
    """
    shape, values = estimate.value.shape, estimate.value[output]
    gaps = values[rows, None] - values
    margin = np.abs(gaps) - _ROUNDING * np.abs(values).max()
    variance, squares, limit = np.zeros((3, *gaps.shape))
    for source, error in estimate.for_comparing.errors.items():
        own, below, above, dof = (
            np.broadcast_to(field, shape)[output]
            for field in (error.variance, error.below, error.above, error.dof)
        )
        bound = np.where(gaps > 0, below[rows, None] + above, above[rows, None] + below)
        if source in CONFIDENCE_LIMITS:
            limit += bound
        else:
            margin -= bound
        part = own[rows, None] + own
        if error.factors is not None:
            first, second = error.factors[:, :, output]
            shared = first[:, rows].T @ second + second[:, rows].T @ first
            part = (part - np.nan_to_num(shared)).clip(0)
        variance += part
        squares += part**2 / np.minimum(dof[rows, None], dof)
    margin = np.where(margin > limit, np.sqrt(np.abs(margin**2 - limit**2)), margin - limit)
    dof = 1 / (squares / (variance**2).clip(1e-300)).clip(1e-9)
    return gaps, stdtr(dof, -margin / np.sqrt(variance).clip(1e-150))


def rank_intervals(estimate: Estimate, level: float) -> Array:
    """Of shape (outputs, k, 2): each value's best and worst rank, 1 being the largest."""
    n_outputs, k = estimate.value.shape
    ranks, page = np.empty((n_outputs, k, 2), dtype=int), max(_PAGE_PAIRS // k, 1)
    thresholds = (1 - level) / 2 / np.arange(k - 1, -1, -1).clip(1)
    for output in range(n_outputs):
        for start in range(0, k, page):
            gaps, p = compare(estimate, output, rows := slice(start, start + page))
            order = p.argsort(axis=1)
            apart = (np.take_along_axis(p, order, 1) <= thresholds).cumprod(axis=1)
            signs = apart * np.take_along_axis(gaps, order, 1)
            ranks[output, rows] = np.c_[1 + (signs < 0).sum(axis=1), k - (signs > 0).sum(axis=1)]
    return ranks
