"""The default on a budget of a few chains: every run goes to a single point.

A handful of chains would tell next to nothing, so the shares are those of a cross-fitted surrogate
g. What g misses, r = f - g, is measured on held-out points, and bounds their error. In units of
variance each index is a quadratic form Q with 0 ≤ Q(h) ≤ Var h, so

    Q(f) = Q(g) + 2 Q(g, r) + Q(r),   with |Q(g, r)| ≤ √(Q(g) Var r) and 0 ≤ Q(r) ≤ Var r.

With independent players the points also estimate Q(g, r), and only Q(r) is left to its bounds.
Statistics have the shape (resamples, outputs, ...).
"""

from typing import Any

import numpy as np

from shapsens._control_variates.anova import Anova
from shapsens._control_variates.difference import Difference
from shapsens._control_variates.orthogonal import Residuals
from shapsens._control_variates.plan import control_variate
from shapsens._inference.indices import Proportional, Sobol, variance_of
from shapsens._inference.jackknife import GroupMeans, Statistics, combine, jackknife_variance
from shapsens._inference.shares import Moments
from shapsens._monte_carlo.chains import SwapChains, best_chains
from shapsens._monte_carlo.layouts import NEGLIGIBLE, Layout, Points
from shapsens._monte_carlo.observed import Evidence, Observed
from shapsens._monte_carlo.plan import RULE_OF_THREE, Plan
from shapsens._monte_carlo.random_numbers import N_REPLICATES
from shapsens._monte_carlo.sets import Radial, Sets
from shapsens._monte_carlo.task import Task
from shapsens._surrogates.polynomial_chaos import Expansion
from shapsens._typing import Array
from shapsens.methods._pme.of_surrogate import TABLE_PLAYERS, surrogate_pme

# Below this, a block for each replicate would take more than half of the runs.
_FEW_BLOCKS = 2 * N_REPLICATES
# With independent players and under a thousand runs, the dozen blocks that this leaves
# correct less than their runs would teach g. Tuned on the benchmark.
_FEW_RUNS, _FEW_INDEPENDENT_BLOCKS = 1000, 56
# Seven eighths of these, less the repeated runs, are the fewest that a surrogate is fitted on.
_LEAST_RUNS = 32
# Under dependence: the blocks of g, and the most values in their rows. A few seconds at most.
_SURROGATE_BLOCKS, _SURROGATE_VALUES = 2**14, 2**25


def _layout(task: Task, independent: bool) -> Layout:
    index = task.index
    if isinstance(index, Sobol):
        return Radial(index) if independent else Sets(index.sets())
    if isinstance(index, Proportional) and index.n_players <= TABLE_PLAYERS:
        return Sets(index.sets())
    return SwapChains(index.n_players, symmetric=True) if independent else best_chains(task.law)


def has_few_runs(task: Task) -> bool:
    """Whether the budget is better spent on single points alone."""
    if task.stored_streams:
        return task.stored_streams == ("probes", "points")
    control = control_variate(task)
    if task.n_samples or not task.budget or task.law.n_table_rows or not control:
        return False
    # The analysis of a design has no sampler to draw the rows on which g is integrated.
    if task.one_round and not control.takes_points:
        return False
    is_sobol, independent = isinstance(task.index, Sobol), task.law.independent
    size = _layout(task, independent).size if is_sobol else task.index.n_players + 1
    few_runs = min(_FEW_RUNS, _FEW_INDEPENDENT_BLOCKS * size) * independent
    if task.budget < _LEAST_RUNS <= 2 * size:
        raise ValueError(
            f"max_evaluations={task.budget} is too small for {task.index.n_players} inputs. Raise "
            f"it to at least {_LEAST_RUNS}, or join inputs with `groups`."
        )
    return _LEAST_RUNS <= task.budget < max(_FEW_BLOCKS * size, few_runs)


class PointsPlan(Plan):
    """n single points, and the shares of their surrogate, which reads no `unused` player."""

    def __init__(self, task: Task, unused: Array | bool = False):
        super().__init__(task, [task.stream("points", Points(task.index.n_players), "net")])
        control = control_variate(task)
        assert control
        self.unused = unused
        self.control, self.least, self.first = control, _LEAST_RUNS - 4, task.budget or 0

    def n_groups(self, observed: list[Observed]) -> int:
        return N_REPLICATES

    def _held_out(self, points: Observed, fits: list[Expansion]) -> tuple[Array, Array]:
        """The resampled mean of r², and how many points differ from the median output."""
        squares, pages = GroupMeans(N_REPLICATES), []
        for blocks, y in points:
            r = y - self.control.predict(points.stream, blocks, fits) if fits else y
            squares.add({"r": r[..., 0] ** 2}, blocks.index % N_REPLICATES)
            pages.append(y[..., 0])
        y = np.concatenate(pages)
        return squares.resampled()["r"], (np.abs(y - np.median(y, axis=0)) > NEGLIGIBLE).sum(axis=0)

    def _of_surrogate(self, points: Observed, fits: list[Expansion], guess: bool) -> Statistics:
        layout = _layout(self.task, self.task.law.independent)
        if not isinstance(self.control, Difference):
            return Residuals([points], fits, N_REPLICATES, guess).shares(layout)
        stream = self.task.stream("blocks", layout, "sobol")
        n_blocks = np.clip(_SURROGATE_VALUES // (stream.size * stream.d), 64, _SURROGATE_BLOCKS)
        return self.control.means(stream, fits, 2 ** int(np.log2(n_blocks)), N_REPLICATES)

    def _evenly(self, variance: Array) -> Statistics:
        """The statistics of a sum of equal, independent main effects."""
        p = self.task.index.n_players
        parts = np.repeat(variance[..., None] / p, p, axis=-1)
        layout = _layout(self.task, independent=True)
        return self.assemble([layout.exact(np.eye(p, dtype=bool), parts)], variance)

    def refine(
        self,
        moments: Moments,
        observed: list[Observed],
        parts: list[Statistics],
        seen: Evidence,
        noise: Array,
    ) -> Moments:
        task, (points,) = self.task, observed
        fits = self.control.cross_fit(observed, seen.inert | self.unused)
        left, moments.n_varied = self._held_out(points, fits)
        # An output that g predicts no better than its mean gets equal shares, and no more.
        learnt = left[0] < parts[0]["square"][0] - parts[0]["mean"][0] ** 2
        learnt &= bool(fits) and np.all([g.coefficients[1:].any(axis=0) for g in fits], axis=0)
        statistics = self._evenly(parts[0]["square"] * ~learnt)
        if learnt.any():
            found = self.assemble([self._of_surrogate(points, fits, not noise.any())], noise)
            found = {name: (values.T * learnt[:, None]).T for name, values in found.items()}
            statistics = combine(statistics, found)
        # r² is skewed, so its bound lies two standard errors up.
        most = left[0] + 2 * np.sqrt(jackknife_variance(left))
        most = np.where(learnt, most.clip(0, 1), 1)[:, None]
        if task.law.independent and learnt.all():
            moments.surrogate = Anova(points.stream, fits, moments.scale)
        recalled: Any = 0.0
        if isinstance(task.index, Proportional) and "table" not in statistics:
            statistics["pme"] = shapley = statistics["shapley"]
            if learnt.any():
                effects, recalled = surrogate_pme(task, self.control, fits, statistics["total"][0])
                moved = np.abs(effects[0]) - effects[0] + effects + shapley - shapley[0]
                statistics["pme"] = np.where(learnt[:, None], moved, shapley)
        moments.statistics = self._with_noise(statistics, left * learnt * (noise[0] > 0))
        moments.biases["surrogate"] = self._bounds(moments.statistics, most, recalled)
        # Folds share most of their runs, so their spread tells less than their number.
        moments.dof, moments.unseen = N_REPLICATES - 3, RULE_OF_THREE / moments.n_varied.clip(1)
        moments.notes.append(
            f"So few runs leave no room for chains: the shares rest on a surrogate, fitted to "
            f"{seen.n_blocks:,} single runs. It misses {np.where(learnt, left[0], 1).max():.2%} of "
            "the variance of held-out runs, and the intervals allow that this belongs to any input."
        )
        return moments

    def _with_noise(self, statistics: Statistics, noise: Array) -> Statistics:
        """Count r as the model's own randomness, in the way that `Moments` includes it."""
        parts = self.task.index.parts_of_noise
        noisy = {k: v + parts[k] * noise[..., None] for k, v in statistics.items() if k in parts}
        return statistics | noisy | {"variance": variance_of(statistics) + noise, "noise": noise}

    def _bounds(self, statistics: Statistics, most: Array, recalled: Any) -> dict[str, Any]:
        """How far below and above each share the truth may lie, if r holds the part `most`."""
        is_pme, independent = isinstance(self.task.index, Proportional), self.task.law.independent
        shares = {k: np.nan_to_num(v[0]) for k, v in self.task.index.shares(statistics).items()}
        bounds = {}
        for name, values in shares.items():
            share = np.abs(values.reshape(len(most), -1))
            crossed = 0 if independent else 2 * np.sqrt(share * most)
            if is_pme and name == "effects":
                gap = np.abs(values - shares["shapley_effects"])
                # PME turns on ratios of total indices, which r can swamp where they are small.
                swamped = 2 * np.sqrt(most / np.abs(shares["total_order"]).clip(NEGLIGIBLE))
                crossed = crossed + gap * (swamped + recalled).clip(0, 1)
            # The guess gave a player about its part of r, and may have been wrong to.
            below = np.minimum(crossed + most * (1 if is_pme else np.sqrt(share)), share)
            # All of r may be missing from a share, and from each total index at once.
            room = {"variance": 1, "unexplained": 0, "mean_dimension": self.task.index.n_players}
            above = crossed + most * room.get(name, (1 - share).clip(0))
            bounds[name] = below.reshape(values.shape), above.reshape(values.shape)
        return bounds
