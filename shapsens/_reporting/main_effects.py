"""A fit's main effects and their directions, worked out when first asked for."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from shapsens._data.table import Table
from shapsens._inference.contrasts import Contrasts
from shapsens._inference.curve import AS_IT_IS, Curve
from shapsens._inference.errors import Error, Estimate
from shapsens._inference.pairs import compare
from shapsens._inference.scale import Scale
from shapsens._inference.smoothing import Smoother, held_out
from shapsens._reporting.joint_rows import Sample
from shapsens._reporting.outcome import Outcome
from shapsens._typing import Array
from shapsens.samplers._empirical import TableLaw
from shapsens.samplers._law import Law

# One-sided. Of ten inputs without an effect, one then gets a direction in a twentieth of fits.
_CHANCE = 0.0025
# At most so often does a flat stretch seem to go the wrong way, at any two of its values.
_REVERSAL = 0.05


class _FromSample:
    """Curves by regression, in standardised units."""

    def __init__(self, sample: Sample, law: Law, is_event: bool):
        self.scale = AS_IT_IS if is_event else Scale.of([sample.y])
        jumps = np.isin(sample.y, (0, 1)).all(axis=0) / self.scale.spread
        units = np.unique(sample.units, return_inverse=True)[1]
        # Replicates are known by a unit's own label; other groups need only be even.
        groups = (sample.units if law.uses_uniforms else units) % sample.n_groups
        order = np.argsort(groups, kind="stable")
        self.table = Table(sample.inputs).rows(order)
        y, weights = self.scale(sample.y[order]), sample.weights / sample.weights.sum()
        worth = 1 / (np.bincount(units, weights) ** 2).sum()
        copula = sample.copula and (sample.copula[0][order], sample.copula[1])
        guess = None
        if surrogate := sample.surrogate:
            numbers = sample.units[order]
            y = y - held_out(self.scale(surrogate(numbers, None)), groups[order])
            guess = lru_cache(1)(lambda column: self.scale(surrogate(numbers, column)))
        kind = sample.independent, sample.balanced, jumps, copula, guess
        self.smoother = Smoother(self.table, y, weights[order], groups[order], worth, *kind)
        self.contrasts, self.from_rows = None, 0.0
        if (whole := sample.blocks) and len(whole.y):
            y, groups = self.scale(whole.y), whole.units % whole.n_groups
            self.contrasts = Contrasts(Table(whole.inputs), y, whole.units, groups)
        if isinstance(law, TableLaw) and law.independent and not law.table.is_factorial:
            # The other inputs' marginals are those of a sample, which the runs cannot show.
            totals = np.bincount(law.table.units, law.table.weights)
            self.from_rows = totals @ totals / totals.sum() ** 2

    def _clearest(self, column: int) -> Smoother | Contrasts:
        if self.contrasts is None or not self.contrasts.has(column):
            return self.smoother
        # Only a clear gain counts, or the choice would favour an error that is small by chance.
        paired, plain = (way.trend(column).stderr.sum() for way in (self.contrasts, self.smoother))
        return self.contrasts if 2 * paired < plain else self.smoother

    def trend(self, column: int) -> Estimate:
        trend = self._clearest(column).trend(column)
        if not self.from_rows:
            return trend
        # Ranks from 0 to 1 have a variance of 1/12.
        rows = Error(12 * self.from_rows * self.smoother.interactions)
        return replace(trend, errors=trend.errors | {"rows": rows})

    def steps(self, column: int) -> Estimate | None:
        """None for labels, which have no order."""
        return None if self.table.nominal[column] else self._clearest(column).steps(column)

    def curve(self, column: int) -> tuple[Array, Estimate, Scale]:
        points, mean = self.smoother.curve(column)
        if self.from_rows:
            rows = Error(self.from_rows * self.smoother.spread(column, points, mean.value))
            mean = replace(mean, errors=mean.errors | {"rows": rows})
        return self.table.cells(column)[points], mean, self.scale


class _FromMethod:
    """Curves that the method worked out itself."""

    def __init__(self, main_effect: Callable[[int], Curve], law: Law):
        self.main_effect, self.law, self.curves = main_effect, law, dict[int, Curve]()

    def _of(self, column: int) -> Curve:
        if column not in self.curves:
            self.curves[column] = self.main_effect(column)
        return self.curves[column]

    def trend(self, column: int) -> Estimate:
        return self._of(column).trend

    def _table(self, column: int) -> Table:
        return Table(self.law.present(self._of(column).rows))

    def steps(self, column: int) -> Estimate | None:
        return None if self._table(column).nominal[column] else self._of(column).mean

    def curve(self, column: int) -> tuple[Array, Estimate, Scale]:
        return self._table(column).cells(column), self._of(column).mean, self._of(column).scale


def _reverses(steps: Estimate, output: int, sign: int) -> bool:
    """Whether a later value clearly lies on the wrong side of an earlier one."""
    gaps, chance = compare(steps, output)
    n_pairs = max(len(gaps) * (len(gaps) - 1) / 2, 1)
    return bool(np.tril((chance < _REVERSAL / n_pairs) & (sign * gaps < 0)).any())


class MainEffects:
    """The curves of the players that are single columns. It pickles them, without any rows."""

    def __init__(self, outcome: Outcome):
        law, result = outcome.task.law, outcome.result
        self._law, self._level, self._event = law, outcome.task.confidence_level, outcome.event
        self._sample, self._main_effect = outcome.sample, result.main_effect
        self._shape = len(result.constant), len(law.players)
        of_column = law.players.of_column
        alone = np.flatnonzero(np.bincount(of_column)[of_column] == 1)
        self.columns = dict(zip(of_column[alone].tolist(), alone.tolist(), strict=True))
        self.available = bool(self._main_effect or self._sample)
        self._curves: dict[int, dict[str, Array]] = {}

    @cached_property
    def _reader(self) -> _FromSample | _FromMethod:
        if self._main_effect is not None:
            return _FromMethod(self._main_effect, self._law)
        assert self._sample is not None
        return _FromSample(self._sample(), self._law, self._event is not None)

    def curve(self, player: int) -> dict[str, Array]:
        """The values, and their means and intervals with a first axis for the outputs."""
        if player not in self._curves:
            values, mean, scale = self._reader.curve(self.columns[player])
            centre, unit = scale.centre[:, None], scale.unit[:, None]
            interval = centre[..., None] + unit[..., None] * mean.interval(self._level)
            bounds = (0, 1) if self._event else (-np.inf, np.inf)
            self._curves[player] = {
                "values": values,
                "mean": (centre + unit * mean.value).clip(*bounds),
                "interval": interval.clip(*bounds),
            }
        return self._curves[player]

    @cached_property
    def directions(self) -> Array:
        """Of shape (outputs, players): the sign of a clear trend that never clearly reverses."""
        directions = np.zeros(self._shape, dtype=int)
        for player, column in self.columns.items() if self.available else ():
            low, high = self._reader.trend(column).interval(1 - 2 * _CHANCE).T
            signs = (low > 0).astype(int) - (high < 0)
            if signs.any() and (steps := self._reader.steps(column)) is not None:
                for output in np.flatnonzero(signs).tolist():
                    if not _reverses(steps, output, signs[output]):
                        directions[output, player] = signs[output]
        return directions

    def __getstate__(self) -> dict[str, Any]:
        state = {"directions": self.directions, "available": self.available}
        curves = {player: self.curve(player) for player in self.columns if self.available}
        return state | {"columns": self.columns, "_curves": curves}
