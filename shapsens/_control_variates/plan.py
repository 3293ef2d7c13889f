"""The default's control variate: correct a plan's estimates with a cross-fitted surrogate.

The surrogate that corrects a replicate is fitted on the other folds alone, so the model's own runs
show what it gets wrong. A poor surrogate costs precision, and the estimates still converge.
"""

from functools import partial

import numpy as np

from shapsens._control_variates.anova import Anova
from shapsens._control_variates.base import TRAINING_ROWS, ControlVariate
from shapsens._control_variates.difference import CopulaDifference
from shapsens._control_variates.drawn import DrawnDifference
from shapsens._control_variates.marginals import bootstrap_marginals
from shapsens._control_variates.orthogonal import Orthogonal
from shapsens._inference.indices import variance_of
from shapsens._inference.jackknife import Statistics, jackknife_variance
from shapsens._inference.shares import Moments, Resampling
from shapsens._monte_carlo.layouts import Points
from shapsens._monte_carlo.observed import Evidence, Observed
from shapsens._monte_carlo.plan import RULE_OF_THREE, Plan
from shapsens._monte_carlo.random_numbers import N_REPLICATES
from shapsens._monte_carlo.streams import Stream
from shapsens._monte_carlo.task import Task
from shapsens._typing import Array
from shapsens.samplers._law import Kind

_CONTROL_VARIATES: dict[Kind, type[ControlVariate]] = {
    Kind.INDEPENDENT: Orthogonal,
    Kind.COPULA: CopulaDifference,
    Kind.DISCRETE_COPULA: DrawnDifference,
    Kind.SAMPLER: DrawnDifference,
}

# Chance seldom makes r² this many times larger at the single points than in the blocks.
_TELLING_RATIO = 10
# From so many blocks, two variances from eight replicates seldom differ this much by chance.
_TELLING_BLOCKS, _CLEARLY_WORSE = 64, 3


def control_variate(task: Task) -> ControlVariate | None:
    kind = _CONTROL_VARIATES.get(task.law.kind)
    return kind(task) if kind else None


class CorrectedPlan(Plan):
    """Sample size n costs what n blocks of each stream would, but part goes to single points.

    Single points teach the surrogate more than blocks do, and with independent inputs they also
    serve its correction. Blocks are left to measure what it misses.
    """

    def __init__(self, task: Task, streams: list[Stream]):
        self.size = sum(stream.size for stream in streams)
        control = control_variate(task)
        self.control = control if control and control.prepare(streams) else None
        self.has_points = bool(self.control and self.control.takes_points)
        if self.has_points:
            streams = [*streams, task.stream("points", Points(task.index.n_players), "net")]
            self.first = 64 if self.size <= 128 else 16
        super().__init__(task, streams)

    def counts(self, n: int) -> list[int]:
        if not (self.control and self.has_points):
            return super().counts(n)
        spared = min(self.control.spared(n, self.size), max(16 * n, 4 * TRAINING_ROWS) // self.size)
        return [n - spared] * (len(self.streams) - 1) + [spared * self.size]

    def n_groups(self, observed: list[Observed]) -> int:
        has_points = self.has_points and len(observed[-1].outputs) > 0
        return N_REPLICATES if has_points else super().n_groups(observed)

    def assemble(self, parts: list[Statistics], noise: Array) -> Statistics:
        return super().assemble(parts[:1], noise)

    def _spread(self, statistics: Statistics) -> Array:
        """Each output's variance of the shares, summed over the players."""
        index = self.task.index
        return jackknife_variance(index.shares(statistics)[index.headline]).sum(axis=-1)

    def refine(
        self,
        moments: Moments,
        observed: list[Observed],
        parts: list[Statistics],
        seen: Evidence,
        noise: Array,
    ) -> Moments:
        plain = partial(super().refine, moments, observed, parts, seen, noise)
        if not self.control:
            return plain()
        seen = self.control.revised(observed, seen)
        if not (fits := self.control.cross_fit(observed, seen.inert)):
            return plain()
        corrected, squares, dof = self.control.correct(observed, parts, fits, noise)
        moments.statistics, left = self.finish(corrected, seen, noise), squares.mean(axis=0)
        # On a handful of runs, the surrogate may be worse than none.
        worse = left > self.control.break_even
        worse |= (variance_of(moments.statistics) < 0).any(axis=0)
        if seen.n_varied.min() >= _TELLING_BLOCKS:
            uncorrected = self._spread(self.finish(parts, seen, noise))
            worse |= self._spread(moments.statistics) > _CLEARLY_WORSE * uncorrected
        if worse.any():
            return plain()
        moments.dof = min(moments.dof, dof)
        # A player outside the surrogate has at most the residual, or what no point has shown yet.
        n_points = seen.n_blocks + self.has_points * len(observed[-1].outputs)
        unseen = RULE_OF_THREE / (n_points * seen.n_varied / seen.n_blocks).clip(1)
        self.allow_for_unseen(moments, seen, (left + unseen).clip(0, 1))
        # A rare jump far above the usual residual is as likely to be any other player's.
        usual = np.minimum(moments.unseen, left * RULE_OF_THREE / seen.n_varied.clip(1))
        moments.unseen, moments.unmet = usual, moments.unseen - usual
        # What the single points met and the blocks all but missed may belong to any player.
        missed = (squares[-1] - _TELLING_RATIO * squares[0]).clip(0, 1)[:, None]
        moments.biases["missed"] = dict.fromkeys(("effects", "total_order", "first_order"), missed)
        if self.task.law.n_table_rows:
            resampled = bootstrap_marginals(observed[:-1], corrected, fits[0])
            moments.resamplings["rows"] = Resampling(self.finish(resampled, seen, noise[:1]))
        elif self.task.law.independent and len(observed[-1].outputs):
            moments.surrogate = Anova(observed[-1].stream, fits, moments.scale)
        return moments
