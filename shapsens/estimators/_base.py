"""The estimator that the three public ones specialise."""

import copy
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from shapsens._typing import Array
from shapsens.estimators._arguments import (
    DEFAULT_MAX_EVALUATIONS,
    check_parameters,
    resolve_method,
    resolve_seed,
)
from shapsens.estimators._attributes import fitted_attributes
from shapsens.estimators._design import Design
from shapsens.estimators._discount import discount
from shapsens.estimators._driver import announce, drive
from shapsens.estimators._presentation import Presentation
from shapsens.estimators._recipe import Recipe
from shapsens.estimators._routes import (
    Route,
    choose_route,
    columns_of_law,
    needs_fitting,
    uses_table,
)
from shapsens.estimators._selection import columns_to_keep
from shapsens.estimators._targets import output_names
from shapsens.evaluation import Runner, RunStore, remembered_seed
from shapsens.methods._draws import Draws
from shapsens.methods._goal import Goal
from shapsens.methods._method import Method
from shapsens.methods._shares import Result
from shapsens.methods._task import Task
from shapsens.samplers._law import Law
from shapsens.samplers._resolve import law_of


class SensitivityEstimator(Presentation, SelectorMixin, BaseEstimator):
    _title: ClassVar[str]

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

    def _goal(self, law: Law) -> Goal:
        raise NotImplementedError

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Estimate the indices.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), optional
            The inputs' values: an array, or a pandas or polars frame. With a sampler that knows
            the law, it is only checked against the sampler's inputs.
        y : array of shape (n_rows,) or (n_rows, n_outputs), optional
            The outputs, if there is no model or it is not fitted yet. Otherwise ignored.

        Returns
        -------
        self
        """
        self._start()
        method, seed = resolve_method(self.method), self._seed()
        route = choose_route(self, X, y, method, seed)
        self._remember_columns(route.law, X)
        task = self._task(route.law, seed)
        result, names, runner = self._run(route, method, task)
        if route.surrogate is not None and route.outputs is not None:
            result = discount(result, route.surrogate, route.outputs.values, task)
        counts = (runner.n_evaluations, runner.n_failed) if runner else (0, 0)
        self._finish(result, task, method, names, *counts)
        self.model_ = route.model
        self._surrogate_name = route.surrogate and route.surrogate.name
        return self

    def design(self) -> Design:
        """Fix the model runs ahead, for a simulator that runs elsewhere.

        It takes an integer `n_samples`, or a `max_evaluations` to fill. No model is called.

        Returns
        -------
        Design
            Its length is the number of runs. Pass it, with their outputs, to `fit_design`.
        """
        check_parameters(self)
        if uses_table(self.sampler):
            raise ValueError("A design needs a sampler that knows the law of the inputs.")
        if self.n_samples == "auto" and self.max_evaluations is None:
            raise ValueError(
                "A design is fixed ahead, so it cannot grow until tol is met. Set an integer "
                "n_samples, or max_evaluations."
            )
        seed = resolve_seed(self.random_state)
        task = self._task(law_of(self.sampler, self.groups, seed), seed)
        return Design._draw(resolve_method(self.method), task)

    def fit_design(self, design: Design, y: Any, ids: Any = None) -> Self:
        """Estimate the indices from the outputs of a design's runs.

        The design decides the inputs, groups, method and sample size.

        Parameters
        ----------
        design : Design
            From `design` or `Design.load`, for this kind of estimator.
        y : array of shape (n_runs,) or (n_runs, n_outputs)
            The outputs. Failed runs, as NaN or left out, need ``on_failure="drop"``.
        ids : array of shape (n_runs,), optional
            The id of each output, in any order. A frame `y` may hold them instead, in a column or
            index named as in `Design.to_frame`. Without ids, `y` must be in the design's order.

        Returns
        -------
        self
        """
        self._start()
        if not isinstance(design, Design):
            raise TypeError(f"design must be a Design, as from Design.load(path); got {design!r}.")
        recipe: Recipe = design._recipe
        task = recipe.task(self.tol, self.confidence_level)
        recipe.require(self._goal(task.law))
        outputs = design._match(y, ids, self.on_failure)
        method = recipe.method()
        result = drive(
            method._estimate(task), lambda requests: recipe.split(requests, outputs.values)
        )
        self._remember_columns(task.law, None)
        n_failed = int(np.isnan(outputs.values[:, 0]).sum())
        self._finish(result, task, method, outputs.names, len(design), n_failed)
        self.model_ = self._surrogate_name = None
        return self

    def _start(self) -> None:
        """A fit that fails must not leave the results of an earlier one."""
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        check_parameters(self)

    def _seed(self) -> int:
        """Open the store of runs; one that goes on from earlier runs goes on with their seed."""
        if not (self.warm_start and hasattr(self, "_store")):
            self._store = RunStore()
        if self._store.seed is None or isinstance(self.random_state, int | np.integer):
            self._store.seed = resolve_seed(self.random_state)
            if self.random_state is None:
                self._store.seed = remembered_seed(self.memory, self._store.seed)
        return self._store.seed

    def _task(self, law: Law, seed: int) -> Task:
        n_samples = None if self.n_samples == "auto" else int(self.n_samples)
        budget = self.max_evaluations or (None if n_samples else DEFAULT_MAX_EVALUATIONS)
        return Task(
            self._goal(law), law, Draws(seed), n_samples, self.tol, budget, self.confidence_level
        )

    def _run(
        self, route: Route, method: Method, task: Task
    ) -> tuple[Result, list[str] | None, Runner | None]:
        """The method's result, the outputs' names, and the runner with its counts."""
        task.n_jobs = self.n_jobs
        if route.predictor is None:
            assert route.outputs is not None
            task.y = route.outputs.values
            return drive(method._estimate(task), lambda requests: []), route.outputs.names, None
        with Runner(
            route.predictor,
            route.present or route.law.present,
            store=self._store,
            salt=route.law.salt,
            limit=task.budget,
            batch_size=self.batch_size,
            n_jobs=self.n_jobs,
            on_failure=self.on_failure,
            memory=self.memory,
            verbose=self.verbose,
            tol=self.tol if task.n_samples is None else None,
        ) as runner:
            task.report = runner.report
            result = drive(method._estimate(task), runner.run)
        if route.outputs is not None:
            return result, route.outputs.names, runner
        names = output_names(len(result.constant), runner.output_names)
        return result, names if runner.output_ndim == 2 else None, runner

    def _remember_columns(self, law: Law, X: Any) -> None:
        if X is None:
            self.n_features_in_ = len(law.names)
            if law.named:
                self.feature_names_in_ = np.array(law.names, dtype=object)
        else:
            validate_data(self, X, skip_check_array=True)
        count, names = getattr(self, "n_features_in_", 1), getattr(self, "feature_names_in_", None)
        self._players = law.players.of_column[columns_of_law(law, count, names)]

    def _finish(
        self,
        result: Result,
        task: Task,
        method: Method,
        outputs: list[str] | None,
        n_runs: int,
        n_failed: int,
    ) -> None:
        announce(result, task, outputs, n_runs, n_failed)
        vars(self).update(fitted_attributes(result, task, outputs, self._players))
        self.method_, self.n_evaluations_, self.n_failed_ = method, n_runs, n_failed
        self._precision = result.half_width(task.goal, task.confidence_level)
        self._limited_by_rows = result.limited_by_rows and not self.converged_
        self._goal_met, self._level, self._tol = task.goal, task.confidence_level, task.tol

    def score(self, X: Any = None, y: Any = None) -> float:
        """Minus the widest half-width among the intervals that `tol` speaks of.

        Higher is more precise. It sees spread, not bias, so use it to choose a sample size, not a
        method. `X` and `y` are not used.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        if X is not None:
            validate_data(self, X, skip_check_array=True, reset=False)
        return -self._precision

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return columns_to_keep(
            self.feature_importances_, self._players, self.threshold, self.max_features
        )

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too. A fitted model is copied before it is changed."""
        if any(name.startswith("model__") for name in params):
            model = params.get("model", self.model)
            params["model"] = model if needs_fitting(model) else copy.deepcopy(model)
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

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "method_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        fits = needs_fitting(self.model)
        tags.target_tags.required = self.model is None or fits
        tags.input_tags.allow_nan = not fits or get_tags(self.model).input_tags.allow_nan
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """The runs can be large, and only a warm start needs them."""
        state = super().__getstate__()
        return {name: value for name, value in state.items() if self.warm_start or name != "_store"}
