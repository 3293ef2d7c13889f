"""Choosing columns by their shares, and sample sizes by their precision."""

import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from shapsens._typing import Array


def parse_threshold(threshold: Any) -> Callable[[Array], float]:
    """The cut-off as a function of the players' importances."""
    if isinstance(threshold, Real) and not np.isnan(float(threshold)):
        return lambda importances: float(threshold)
    text = "mean" if threshold is None else str(threshold)
    match = re.fullmatch(r"\s*(?:(\d*\.?\d+(?:e-?\d+)?)\s*\*\s*)?(mean|median)\s*", text)
    if match is None:
        raise ValueError(
            "threshold must be a share, 'mean', 'median' or a multiple such as '0.1*mean'; got "
            f"{threshold!r}."
        )
    reference = np.mean if match[2] == "mean" else np.median
    return lambda importances: float(match[1] or 1) * float(reference(importances))


def columns_to_keep(
    importances: Array, players: Array, threshold: Any, max_features: int | None
) -> Array:
    """Whole players, the best first, that reach the threshold and fit in `max_features` columns."""
    sizes, shares = np.bincount(players), np.bincount(players, importances)
    keep = shares >= parse_threshold(threshold)(shares)
    room = len(players) if max_features is None else max_features
    for player in np.argsort(-shares, kind="stable"):
        keep[player] &= sizes[player] <= room
        room -= sizes[player] * keep[player]
    return keep[players]


def _cheapest(results: Mapping[str, Any], tol: float) -> int:
    keys = [key for key in results if re.fullmatch(r"param_(.+__)?n_samples", key)]
    if len(keys) != 1 or "mean_test_score" not in results:
        raise ValueError(
            "cheapest_within needs a search over one n_samples parameter, with the estimator's "
            "own score."
        )
    widths = -np.asarray(results["mean_test_score"], dtype=float)
    if (widths < 0).any() or np.isnan(widths).all():
        raise ValueError(
            "cheapest_within needs the estimator's own score, which is minus an interval's "
            f"half-width; the search scored {(-widths).tolist()}. Search the estimator itself, "
            "with scoring=None."
        )
    sizes = [size if isinstance(size, Real) else np.inf for size in results[keys[0]]]
    precise = np.flatnonzero(widths <= tol)
    if len(precise):
        return int(min(precise, key=lambda candidate: (sizes[candidate], widths[candidate])))
    best = int(np.nanargmin(widths))
    warnings.warn(
        f"No candidate reached tol={tol}; taking the most precise, n_samples="
        f"{results[keys[0]][best]}, with a half-width of {widths[best]:.3g}. Try larger sizes.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return best


def cheapest_within(tol: float) -> Callable[[Mapping[str, Any]], int]:
    """A `refit` rule for a search over `n_samples`: the smallest that is precise enough.

    Parameters
    ----------
    tol : float
        The wanted half-width of the intervals. If no candidate reaches it, the rule takes the
        most precise one and warns.

    Returns
    -------
    callable
        To pass as `refit` to `GridSearchCV`.

    Examples
    --------
    >>> results = {"param_n_samples": [64, 256, 1024], "mean_test_score": [-0.03, -0.008, -0.002]}
    >>> cheapest_within(0.01)(results)
    1
    """
    if not isinstance(tol, Real) or not 0 <= tol < 1:
        raise ValueError(f"tol is a share of the variance, such as 0.01; got {tol!r}.")
    return partial(_cheapest, tol=tol)
