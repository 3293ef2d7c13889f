"""The estimators' parameters, and how they are set and cloned."""

import copy
from typing import Any, Self

from sklearn.base import BaseEstimator

from shapsens.estimators._arguments import resolve_method
from shapsens.estimators._routes import needs_fitting


class Parameters(BaseEstimator):
    """What the three estimators are told. Nothing here is checked before a fit."""

    def __init__(
        self,
        model: Any = None,
        sampler: Any = None,
        *,
        method: Any = "auto",
        groups: dict[Any, Any] | None = None,
        n_samples: int | str = "auto",
        tol: float = 0.01,
        max_evaluations: int | None = None,
        confidence_level: float = 0.95,
        threshold: float | str | None = "0.1*mean",
        max_features: int | None = None,
        response_method: str = "auto",
        on_failure: str = "raise",
        batch_size: int | str = "auto",
        n_jobs: int | None = None,
        warm_start: bool = False,
        memory: Any = None,
        random_state: Any = None,
        verbose: bool | str = "auto",
    ):
        self.model = model
        self.sampler = sampler
        self.method = method
        self.groups = groups
        self.n_samples = n_samples
        self.tol = tol
        self.max_evaluations = max_evaluations
        self.confidence_level = confidence_level
        self.threshold = threshold
        self.max_features = max_features
        self.response_method = response_method
        self.on_failure = on_failure
        self.batch_size = batch_size
        self.n_jobs = n_jobs
        self.warm_start = warm_start
        self.memory = memory
        self.random_state = random_state
        self.verbose = verbose

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too. A fitted model is copied before it is changed."""
        if any(name.startswith("model__") for name in params):
            model = params.get("model", self.model)
            params["model"] = model if needs_fitting(model) else copy.deepcopy(model)
        if any(name.startswith("method__") for name in params):
            params["method"] = resolve_method(params.get("method", self.method))
        return super().set_params(**params)

    def __sklearn_clone__(self) -> Self:
        """As `clone`, but a fitted model or a function is shared rather than reset."""
        if needs_fitting(self.model):
            return super().__sklearn_clone__()
        without_model = copy.copy(self)
        without_model.model = None
        twin = BaseEstimator.__sklearn_clone__(without_model)
        twin.model = self.model
        return twin
