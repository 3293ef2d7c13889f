"""Fitting shapsens to a case, and scoring the result."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.case import Case
from shapsens import ProportionalMarginalEffects, ShapleyEffects, SobolIndices
from shapsens._typing import Array

ESTIMATORS = {"shapley": ShapleyEffects, "pme": ProportionalMarginalEffects, "sobol": SobolIndices}
INDEX_NAMES = {"shapley": "Shapley", "pme": "PME", "sobol": "Sobol'"}


def fit(case: Case, index: str, seed: int, **options: Any) -> Any:
    """Analyse a case's model under its known law."""
    estimator = ESTIMATORS[index]
    return estimator(case.model, case.sampler, random_state=seed, verbose=False, **options).fit()


def fit_table(case: Case, index: str, seed: int, n_rows: int, route: str, **options: Any) -> Any:
    """Analyse fresh rows: with the model if `route` is "model", with their outputs if "data"."""
    model = {"model": case.model, "data": None}[route]
    estimator = ESTIMATORS[index](model, random_state=seed, verbose=False, **options)
    return estimator.fit(*case.table(n_rows, seed))


def truth(case: Case, index: str) -> Array:
    """Return the true effects, or for "sobol" the first-order and then the total indices."""
    if index == "sobol":
        return np.concatenate([case.first_order, case.total_order])
    return getattr(case, index)


def fitted(analysis: Any, suffix: str = "") -> Array:
    """Return the counterpart of `truth`, or with the suffix "interval_" its intervals."""
    names = ["first_order_", "total_order_"] if isinstance(analysis, SobolIndices) else ["effects_"]
    return np.concatenate([getattr(analysis, name + suffix) for name in names])


def squared_error(estimate: ArrayLike, case: Case, index: str) -> float:
    """Return the sum over inputs of the squared errors of the shares."""
    return float(((np.asarray(estimate) - truth(case, index)) ** 2).sum())


def summarise(analysis: Any, case: Case, index: str) -> dict[str, Any]:
    """Return the record of one fit."""
    return {
        "estimate": fitted(analysis),
        "interval": fitted(analysis, "interval_"),
        "truth": truth(case, index),
        "error": squared_error(fitted(analysis), case, index),
        "runs": analysis.n_evaluations_,
    }
