"""Running a method: its requests go to the model, and the outputs back to it."""

import warnings
from collections.abc import Callable

from sklearn.exceptions import ConvergenceWarning

from shapsens._typing import Array
from shapsens.estimators._routes import CONSTANT_OUTPUT
from shapsens.evaluation import Request
from shapsens.methods._shares import Result
from shapsens.methods._task import Rounds, Task


def drive(rounds: Rounds[Result], run: Callable[[list[Request]], list[Array]]) -> Result:
    try:
        requests = next(rounds)
        while True:
            requests = rounds.send(run(requests))
    except StopIteration as finished:
        return finished.value


def announce(
    result: Result, task: Task, outputs: list[str] | None, n_runs: int, n_failed: int
) -> None:
    """Raise or warn about whatever the user must know before trusting the result."""
    if result.constant.all():
        raise ValueError(
            f"{CONSTANT_OUTPUT} It did not vary over {n_runs:,} runs. If it marks a rare event, "
            "raise n_samples."
        )
    cautions = list(result.cautions)
    if outputs and result.constant.any():
        names = [name for name, constant in zip(outputs, result.constant, strict=True) if constant]
        cautions.append(f"The outputs {names} are constant, so their shares are NaN.")
    if n_failed:
        cautions.append(
            f"{n_failed:,} of {n_runs:,} runs failed, so {result.n_dropped:,} blocks of runs, such "
            "as chains, were dropped. Unless runs fail at random, that biases the shares."
        )
    for caution in cautions:
        warnings.warn(caution, UserWarning, stacklevel=4)
    grew = task.n_samples is None and task.tol > 0 and not task.one_round
    if grew and not result.converged and not result.limited_by_rows:
        width = result.half_width(task.goal, task.confidence_level)
        warnings.warn(
            f"Stopped short of tol={task.tol} after {n_runs:,} runs, with a half-width of "
            f"{width:.3g}. Raise max_evaluations (now {task.budget:,}) or tol; with "
            "warm_start=True the runs so far are reused.",
            ConvergenceWarning,
            stacklevel=4,
        )
