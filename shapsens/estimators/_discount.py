"""From shares of a surrogate's variance to shares of the data's."""

from dataclasses import replace

import numpy as np

from shapsens._typing import Array
from shapsens.estimators._surrogate import Surrogate
from shapsens.methods._observed import Scale
from shapsens.methods._shares import Estimate, Result
from shapsens.methods._task import Task

# Past this unexplained share, the intervals start to allow that it all belongs to any one input.
_POOR = 0.6


def _unexplained(surrogate: Surrogate, y: Array, scale: Scale) -> tuple[Array, Array]:
    """Held-out error over variance, with the standard error of that ratio."""
    seen = scale(y[surrogate.scored])
    errors, squares = (seen - scale(surrogate.held_out)) ** 2, (seen - seen.mean(axis=0)) ** 2
    variance = squares.mean(axis=0).clip(1e-300)
    share = errors.mean(axis=0) / variance
    return share.clip(0, 1), (errors - share * squares).std(axis=0) / variance / np.sqrt(len(seen))


def discount(result: Result, surrogate: Surrogate, y: Array, task: Task) -> Result:
    """Scale the shares by what the surrogate predicts out of sample, and widen their intervals."""
    scale, n = Scale.of([y]), len(y)
    unexplained, doubt = _unexplained(surrogate, y, scale)
    unexplained[result.constant] = 1
    unexplained[scale.constant] = doubt[scale.constant] = np.nan

    def discounted(estimate: Estimate) -> Estimate:
        shape = (-1,) + (1,) * (estimate.value.ndim - 1)
        lost, kept = unexplained.reshape(shape), 1 - unexplained.reshape(shape)
        share = np.nan_to_num(estimate.value)
        # Noise in y moves a fitted effect as it moves a regression's R².
        fitting = 4 * np.abs(share) * kept * lost / n + 2 * (lost / n) ** 2
        variance = (np.nan_to_num(estimate.stderr) * kept) ** 2 + (
            share * doubt.reshape(shape)
        ) ** 2
        missed = lost * np.clip((lost - _POOR) / (1 - _POOR), 0, 1)
        stderr = np.sqrt(variance + fitting)
        below, above = estimate.below * kept, estimate.above * kept + missed
        return Estimate(share * kept, stderr, estimate.dof, below, above)

    estimates = {name: discounted(estimate) for name, estimate in result.estimates.items()}
    dof, squares = estimates["variance"].dof, (scale(y) - scale(y).mean(axis=0)) ** 2
    estimates["unexplained"] = Estimate(unexplained, doubt, dof)
    in_units = scale.of_variance(np.array([squares.mean(axis=0), squares.std(axis=0) / n**0.5]))
    estimates["variance"] = Estimate(in_units[0], in_units[1], dof)
    final = replace(result, estimates=estimates, constant=scale.constant, history=[], earlier=list)
    final.history = [
        replace(
            final,
            n_samples=step.n_samples,
            n_evaluations=step.n_evaluations,
            estimates={name: discounted(estimate) for name, estimate in step.estimates.items()},
        )
        for step in result.earlier() + result.history
    ]
    final.converged &= final.half_width(task.goal, task.confidence_level) <= task.tol
    # What the discount adds to the intervals, no more runs can take away.
    final.limited_by_rows |= result.converged or bool(result.constant.all())
    return final
