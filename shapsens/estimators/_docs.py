"""The parts of the docstrings that the three estimators share."""

from typing import TypeVar

T = TypeVar("T", bound=type)

_PARAMETERS = """model : callable or estimator, optional
        A function from inputs of shape (n, d) to outputs of shape (n,) or (n, n_outputs), or a
        scikit-learn estimator. `rowwise` adapts a function of scalars. An unfitted estimator is
        cloned and fitted on ``fit(X, y)``. With None, ``fit(X, y)`` explains the data alone.
    sampler : sampler, list or dict, optional
        The law of the inputs: an object from `shapsens.samplers`, a list or dict of SciPy
        distributions, or your own sampler. With None, the rows given to `fit`.
    method : str or method, default="auto"
        An object from `shapsens.methods`, or its name.
    groups : dict, optional
        ``{name: [columns]}``, by name or position. A group gets one share, placed at its first
        column.
    n_samples : int or "auto", default="auto"
        The base sample size N. "auto" doubles it, reusing every run, until `tol` is met.
    tol : float, default=0.01
        Wanted half-width of the intervals, in shares of variance: those of `effects_`, or of all
        the Sobol' indices asked for. 0 spends all of `max_evaluations`.
    max_evaluations : int, optional
        Hard cap on the rows passed to the model. By default none for an integer `n_samples`, else
        5,000,000, falling to 2,000,000 between 30 and 75 columns.
    confidence_level : float, default=0.95
        Of each interval.
    threshold : float or str, default="0.1*mean"
        `transform` keeps the inputs whose importance is at least this: a share, "mean", "median"
        or a multiple of either.
    max_features : int, optional
        The most columns that `transform` keeps. A group stays or goes whole.
    response_method : {"auto", "predict", "predict_proba", "decision_function"}, default="auto"
        What to explain. "auto" is `predict` for regressors and class probabilities for
        classifiers (of the positive class alone, if there are two).
    on_failure : {"raise", "drop"}, default="raise"
        What to do about runs that crash or give NaN or infinity.
    batch_size : int or "auto", default="auto"
        The most rows in one call of the model.
    n_jobs : int, optional
        Number of joblib workers that run the model.
    warm_start : bool, default=False
        Reuse the runs of the previous fit, even of one that failed.
    memory : str, path or joblib.Memory, optional
        A folder that keeps finished runs, so that a killed fit can resume.
    random_state : int, RandomState or Generator, optional
        Makes the fit repeatable.
    verbose : bool or "auto", default="auto"
        "auto" shows a progress bar after two seconds, on a terminal or in a notebook."""

_ATTRIBUTES = """first_order_, total_order_ : ndarray of shape (n_players,)
        The shares that each player explains alone, and that the others cannot explain.
    coalition_values_ : ndarray of shape (2**n_players,)
        The total index of every set of players, by bit mask. Only if the method built that table.
    variance_, unexplained_ : float
        The output's variance, and the share of it that the inputs do not explain.
    feature_importances_ : ndarray of shape (n_columns,)
        One share for each column: outputs weighted by variance, a group's share split evenly.
    input_names_, output_names_ : list of str
        Names of the players and of the outputs; the latter is None for a 1-D output.
    n_samples_, n_evaluations_, n_failed_ : int
        The final N, the model runs behind the result (reused ones too), and those that failed.
    converged_ : bool
        Whether `tol` was met.
    independent_inputs_ : bool
        Whether the players are known to be independent.
    method_, model_ : object
        The method that ran, and the model that it ran (None for data alone or a design).
    history_ : mapping of ndarray
        "n_samples", "n_evaluations", "half_width", "estimate" and "interval" at growing sizes.

    Notes
    -----
    Each estimate ``q_`` comes with ``q_stderr_`` and ``q_interval_``, which has one more axis:
    low, high. With a 2-D output, all of them have a first axis for the outputs."""


def with_shared_docs(estimator: T) -> T:
    if estimator.__doc__:
        # Python 3.13 and later strip a docstring's indentation.
        indent = "\n    " if "\n    Parameters" in estimator.__doc__ else "\n"
        parts = {"parameters": _PARAMETERS, "attributes": _ATTRIBUTES}
        estimator.__doc__ %= {key: text.replace("\n    ", indent) for key, text in parts.items()}
    return estimator
