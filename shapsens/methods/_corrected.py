"""The default's control variate: correct a plan's estimates with a cross-fitted surrogate.

The surrogate that corrects a replicate is fitted on the other folds alone, so the correction has
mean zero however poor the surrogate is.
"""

import numpy as np

from shapsens._typing import Array
from shapsens.methods._control import correct_by_difference, correct_exactly, marginal_luck
from shapsens.methods._draws import N_REPLICATES
from shapsens.methods._expansion import Expansion, Runs, fit_expansion
from shapsens.methods._layouts import Points
from shapsens.methods._observed import Evidence, Observed
from shapsens.methods._plan import RULE_OF_THREE, Plan
from shapsens.methods._shares import Moments, variance_of
from shapsens.methods._streams import Stream
from shapsens.methods._tally import Statistics
from shapsens.methods._task import Task
from shapsens.samplers._law import swap
from shapsens.samplers._scores import Scores

_TRAINING_ROWS = 4096
_LEAST_TRAINING_ROWS = 24
_BLOCK_ROW_WEIGHT = 0.3
_TELLING_RATIO = 10


def _training_runs(observed: list[Observed], most: int) -> tuple[Runs, Array]:
    """Up to about `most` runs, single points first, and the replicate of each."""
    pieces = []
    replicates: list[Array] = []
    for part in reversed(observed):
        stream, law = part.stream, part.stream.law
        n_rows = min(stream.size, 2 * stream.layout.n_players + 2)
        chosen = np.linspace(0, stream.size - 1, n_rows).astype(int)
        for blocks, y in part:
            room = -(-(most - sum(map(len, replicates))) // n_rows)
            if room <= 0:
                break
            blocks, y = blocks[np.arange(min(room, len(blocks)))], y[:room]
            randomness, masks = stream.inputs(blocks)
            if law.correlation is None:
                points = (
                    swap(randomness.base, randomness.fresh, masks) if masks.size else blocks.base
                )
            else:
                points = Scores(law.correlation).redraw(randomness, masks)
            # A block's rows share most of their coordinates, so each tells less than a new point.
            weights = np.full(len(blocks) * n_rows, 1.0 if n_rows == 1 else _BLOCK_ROW_WEIGHT)
            outputs = y[..., chosen].transpose(0, 2, 1).reshape(len(weights), -1)
            pieces.append((points[:, chosen].reshape(len(weights), -1), outputs, weights))
            replicates.append(np.repeat(blocks.index % N_REPLICATES, n_rows))
    return Runs(*map(np.concatenate, zip(*pieces, strict=True))), np.concatenate(replicates)


def fit_on(observed: Observed, inert: Array) -> Expansion:
    """An expansion from runs that serve nothing else."""
    law = observed.stream.law
    assert law.shapes is not None
    runs = _training_runs([observed], _TRAINING_ROWS)[0]
    return fit_expansion(runs, law.shapes, ~inert[:, law.players.of_column], normal=False)


def cross_fit(observed: list[Observed], inert: Array) -> list[Expansion]:
    """One expansion for each fold; replicate r belongs to fold r % len(result)."""
    law = observed[0].stream.law
    assert law.shapes is not None
    used = ~inert[:, law.players.of_column]
    most = 2 * max(_TRAINING_ROWS, 6 * int(used.any(axis=0).sum()))
    runs, replicates = _training_runs(observed, most)
    # Small samples cannot spare half of their runs, and are quick to fit many times.
    n_folds = 8 if len(replicates) <= 400 else 4 if len(replicates) <= 1500 else 2
    training = [replicates % n_folds != fold for fold in range(n_folds)]
    if min(rows.sum() for rows in training) < _LEAST_TRAINING_ROWS or not used.any():
        return []
    normal = law.correlation is not None
    return [
        fit_expansion(Runs(*(part[rows] for part in runs)), law.shapes, used, normal)
        for rows in training
    ]


class CorrectedPlan(Plan):
    """Sample size n costs what n blocks of each stream would, but part goes to single points.

    Single points teach the surrogate more than blocks do, and with independent inputs they also
    serve its correction. Blocks are left to measure what it misses.
    """

    def __init__(self, task: Task, streams: list[Stream]):
        self.size = sum(stream.size for stream in streams)
        self.corrects = task.law.shapes is not None
        points = [task.stream("points", Points(task.goal.n_players), "sobol")] * self.corrects
        super().__init__(task, streams + points)
        if self.corrects:
            self.first = 64 if self.size <= 128 else 16

    def counts(self, n: int) -> list[int]:
        if not self.corrects:
            return super().counts(n)
        spared = min(n // (2 if self.task.law.independent else 8), max(n - N_REPLICATES, 0))
        spared = min(spared, max(16 * n, 4 * _TRAINING_ROWS) // self.size)
        return [n - spared] * (len(self.streams) - 1) + [spared * self.size]

    def assemble(self, parts: list[Statistics], noise: Array) -> Statistics:
        return super().assemble(parts[:1], noise)

    def refine(
        self,
        moments: Moments,
        observed: list[Observed],
        parts: list[Statistics],
        seen: Evidence,
        noise: Array,
    ) -> Moments:
        expansions = cross_fit(observed, seen.inert) if self.corrects else []
        if not expansions:
            return super().refine(moments, observed, parts, seen, noise)
        law, n_groups = self.task.law, len(noise) - 1
        if law.independent:
            corrected, squares = correct_exactly(observed, expansions, n_groups)
        else:
            corrected, squares = correct_by_difference(observed, parts, expansions, n_groups)
        moments.statistics, left = self.finish(corrected, seen, noise), squares.mean(axis=0)
        # On a handful of runs, the surrogate may be worse than none.
        if ((left > 1) | (variance_of(moments.statistics) < 0).any(axis=0)).any():
            return super().refine(moments, observed, parts, seen, noise)
        # Replicates share surrogates and have skewed errors, so they tell less than their number.
        moments.dof = min(moments.dof, N_REPLICATES - 3)
        # A player outside the surrogate has at most the residual, or what no point has shown yet.
        n_points = seen.n_blocks + len(observed[-1].outputs)
        unseen = RULE_OF_THREE / (n_points * seen.n_varied / seen.n_blocks).clip(1)
        self.allow_for_unseen(moments, seen, (left + unseen).clip(0, 1))
        # What the single points met and the blocks all but missed may belong to any player.
        missed = (squares[-1] - _TELLING_RATIO * squares[0]).clip(0, 1)[:, None]
        for name in ("effects", "total_order", "first_order"):
            moments.doubts[name] = moments.doubts.get(name, 0) + missed
        if law.n_table_rows:
            luck = marginal_luck(observed[:-1], corrected, expansions[0])
            moments.rows, moments.overlap = self.finish(luck, seen, noise[:1]), -1
            moments.dof = len(moments.rows["noise"]) - 2
        return moments
