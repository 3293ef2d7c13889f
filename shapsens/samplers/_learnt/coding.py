"""A table's columns as normal scores and discrete variables, and the way back to its cells.

Each cell is in one *state* of its column. A state is an *atom* (a label, one of a few values, a
frequent value such as 0, or being missing) or the continuous *remainder*, within which a normal
score tells the value. Columns whose states are tied together, such as the dummies of a category or
gaps that coincide, form one discrete variable, so that only combinations of the table are drawn.

A score is the normal quantile of a value's rank or, if the table is better described so, the value
itself in standard units: ranks blur a close linear relation, as between a length and a width.

There are n rows, d columns, c scores and v variables.
"""

import copy
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from shapsens._data.table import Table
from shapsens._typing import Array

_REMAINDER = 0
# A mixture needs a parameter for each value and component, so longer scales take a score.
_MOST_VALUES = 12
_MOST_LABELS = 128
# An atom among numbers has this many times the rows of its neighbours, and a share of all the rows:
# the larger one, unless it coincides with a state of another column. Lesser ties share a score.
_ATOM_PEAK, _ATOM_SHARE, _LINKED_ATOM_SHARE = 4, 0.5, 0.002
# Values can be their own scores if ties hide at most this much of a normal score's variance. They
# are nearly normal if the two are this well correlated.
_MOST_TIED, _NEARLY_NORMAL = 0.03, 0.85


def chance_bound(n_columns: int) -> float:
    """The log-odds beyond which a relation of two columns is chance in one table of 3,000."""
    return 2 * np.log(n_columns) + 8


def row_counts(n_rows: int) -> list[int]:
    """A few rows refute most relations, so candidates are tried on more and more of them."""
    return [*(count for count in (32, 512) if count < n_rows), n_rows]


def _states(codes: Array, nominal: bool, identifier: bool, share: float) -> Array:
    counts = np.bincount(codes + 1)
    values = counts[1:]
    if identifier:
        atoms = np.zeros(len(values), dtype=bool)
    elif nominal:
        atoms = np.argsort(np.argsort(-values, kind="stable")) < _MOST_LABELS
    elif len(values) <= max(min(_MOST_VALUES, len(codes) // 2), 2):
        atoms = np.ones(len(values), dtype=bool)
    else:
        beside = np.pad(values, 1)
        atoms = values > np.maximum(
            share * len(codes), _ATOM_PEAK * np.maximum(beside[:-2], beside[2:])
        )
        # Those that could be linked are at an end, as 0 is.
        atoms[1:-1] &= values[1:-1] > _ATOM_SHARE * len(codes)
    atoms = np.append(True, atoms)
    return (atoms * atoms.cumsum())[codes + 1]


def _followers(states: Array, parent: int, others: Array, units: Array) -> Array:
    """Those of `others` whose state the parent's state fixes, beyond chance."""
    for count in row_counts(len(states)):
        _, first, level = np.unique(states[:count, parent], return_index=True, return_inverse=True)
        others = others[
            (states[:count, others] == states[first[:, None], others][level]).all(axis=0)
        ]
    level = states[units, parent]
    repeats = np.delete(units, np.unique(level, return_index=True)[1])
    surprise = [
        -np.log(np.bincount(states[units, j])[states[repeats, j]] / len(units)).sum()
        for j in others
    ]
    return others[np.greater(surprise, chance_bound(states.shape[1]))]


def _dummies(states: Array, columns: list[int]) -> list[list[int]]:
    """Sets of two-valued columns of which no row has more than one on."""
    on = (states[:, columns] == states[:, columns].max(axis=0)).T
    taken = np.zeros_like(on)
    sets: list[list[int]] = []
    # The most frequent come first, and a rare one joins the fullest set that has room for it.
    for position in np.argsort(-on.sum(axis=1), kind="stable"):
        free = np.flatnonzero(~taken[: len(sets), on[position]].any(axis=1))
        chosen = free[taken[free].sum(axis=1).argmax()] if len(free) else len(sets)
        sets += [[]] * (not len(free))
        sets[chosen] = [*sets[chosen], columns[position]]
        taken[chosen] |= on[position]
    return sets


def _linked_columns(states: Array, units: Array) -> list[list[int]]:
    """The columns of each discrete variable. `units` holds one row of each independent unit."""
    sizes = np.array([np.count_nonzero(np.bincount(column)) for column in states.T])
    pending = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 1)]
    families = {}
    while len(pending):
        parent, pending = int(pending[0]), pending[1:]
        followers = _followers(states, parent, pending, units)
        families[parent], pending = [parent, *followers], pending[~np.isin(pending, followers)]
    flags = [j for j in families if sizes[j] == 2 and states[:, j].min() > _REMAINDER]
    sets = [[parent] for parent in families if parent not in flags] + _dummies(states, flags)
    return [[j for parent in parents for j in families[parent]] for parents in sets]


def _standard(values: Array) -> Array:
    """Sorted values in standard units. A few wild ones are drawn in, or they would be the unit."""
    gaps = values / np.abs(values).max()
    gaps -= np.median(gaps)
    gaps = gaps.clip(*2 * np.quantile(gaps, [0.001, 0.999]))
    return (gaps - gaps.mean()) / max(gaps.std(), 1e-300)


def _log_stretch(normal: Array, values: Array) -> float:
    """The mean log-slope of sorted values against their normal scores, in steps of 0.4."""
    edges = np.searchsorted(normal, np.arange(-4, 4.5, 0.4)).clip(0, len(normal) - 1)
    edges = edges[np.unique(values[edges], return_index=True)[1]]
    slopes = np.diff(values[edges]) / np.diff(normal[edges]).clip(1e-9)
    return float(np.log(slopes) @ np.diff(edges)) / len(normal)


class Coding:
    """
    Attributes
    ----------
    continuous : (c,) the column of each score.
    scores, observed : (n, c) the scores, and whether the cell is in its column's remainder.
    floor : (c,) the variance that ties hide in each score.
    variables : the columns of each discrete variable.
    levels : (n, v) each row's level, counted through all the variables.
    starts : (v + 1,) the first level of each variable.
    level_rows : a row at each level.
    log_stretch : the mean log-Jacobian of a row's scores with respect to its normal scores.
    """

    log_stretch = 0.0

    def __init__(self, table: Table):
        n, self.d = table.n_rows, table.n_columns
        self.weights, self.units = table.weights, np.unique(table.units, return_index=True)[1]
        # A number that counts the rows may be a real input, unless it stands beside a design.
        self.identifiers = table.identifiers & (table.nominal | table.is_factorial)
        described = list(zip(table.codes.T, table.nominal, self.identifiers, strict=True))
        self.states = np.empty((n, self.d), dtype=np.int16, order="F")
        for j, column in enumerate(described):
            self.states[:, j] = _states(*column, _LINKED_ATOM_SHARE)
        variables = _linked_columns(self.states, self.units)
        for j in (columns[0] for columns in variables if len(columns) == 1):
            self.states[:, j] = _states(*described[j], _ATOM_SHARE)
        self.variables = [columns for columns in variables if np.ptp(self.states[:, columns[0]])]
        self._code_scores(table)
        self.levels = np.empty((n, len(self.variables)), dtype=np.int32)
        firsts = [np.empty(0, dtype=np.intp)]
        for v, columns in enumerate(self.variables):
            key = self.states[:, columns[0]].astype(np.intp)
            for j in columns[1:]:
                key = np.unique(key * 2**15 + self.states[:, j], return_inverse=True)[1]
            _, first, self.levels[:, v] = np.unique(key, return_index=True, return_inverse=True)
            firsts.append(first)
        self.starts, self.level_rows = np.cumsum(list(map(len, firsts))), np.concatenate(firsts)
        self.levels += self.starts[:-1].astype(np.int32)
        self.level_rows = self.level_rows.astype(np.int32)
        self._variable_of = np.full(self.d, -1)
        for v, columns in enumerate(self.variables):
            self._variable_of[columns] = v
        self._sources = self._variable_of.copy()
        self._sources[self.continuous] = len(self.variables) + np.arange(len(self.continuous))
        self._gapped = np.flatnonzero(~self.observed.all(axis=0))

    def _code_scores(self, table: Table) -> None:
        rng, n = np.random.default_rng(0), table.n_rows
        self.continuous = np.flatnonzero((self.states == _REMAINDER).any(axis=0))
        self.observed = self.states[:, self.continuous] == _REMAINDER
        self.scores = np.zeros(self.observed.shape, dtype=np.float32)
        self.floor = np.zeros(len(self.continuous))
        # Enough quantiles that rounding to them hardly changes a row's chance.
        size = n * int(np.clip(2**15 // n, 1, 16))
        self._quantile_rows = np.empty((len(self.continuous), size), dtype=np.int32)
        # The least value and the range of a score that is looked up on an even grid instead.
        self._spans = np.full((2, len(self.continuous)), np.nan, dtype=np.float32)
        for position, j in enumerate(self.continuous):
            rows = np.flatnonzero(self.observed[:, position])
            codes, weights = table.codes[rows, j], self.weights[rows] / self.weights[rows].sum()
            if table.nominal[j] or self.identifiers[j]:
                codes = rng.permutation(codes.max() + 1)[codes]  # their order must tell nothing
            masses = np.bincount(codes, weights)
            edges = ndtri(np.append(0, masses.cumsum()).clip(1e-12, 1 - 1e-12))
            # The mean of a standard normal between each value's quantiles.
            means = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) / masses.clip(1e-300)
            self.scores[rows, position] = means[codes].clip(-7, 7)
            self.floor[position] = max(1 - masses @ means.clip(-7, 7) ** 2, 0)
            order = np.argsort(codes, kind="stable")
            places = np.searchsorted(weights[order].cumsum()[:-1], (np.arange(size) + 0.5) / size)
            self._quantile_rows[position] = rows[order[places]]

    def variants(self, table: Table) -> Iterator["Coding"]:
        """Itself; with the nearly normal columns' values as their scores; and with all values."""
        yield self
        columns, n_changed = [], 1
        for position, j in enumerate(self.continuous):
            if table.coded[j] or self.identifiers[j] or self.floor[position] > _MOST_TIED:
                continue
            rows = np.flatnonzero(self.observed[:, position])
            rows = rows[np.argsort(table.codes[rows, j])]
            if np.ptp(values := _standard(table.numeric[rows, j]).astype(np.float32)):
                columns.append((position, rows.astype(np.int32), values))
        normal = [
            (position, rows, values)
            for position, rows, values in columns
            if np.corrcoef(self.scores[rows, position], values)[0, 1] >= _NEARLY_NORMAL
        ]
        for chosen in (normal, columns):
            if len(chosen) > n_changed:
                n_changed = len(chosen)
                yield self._on_values(chosen)

    def _on_values(self, columns: list[tuple[int, Array, Array]]) -> "Coding":
        """Each of the `columns` is a score's position, its sorted rows and their values."""
        twin, size = copy.copy(self), self._quantile_rows.shape[1]
        twin.scores, twin._quantile_rows = self.scores.copy(), self._quantile_rows.copy()
        twin._spans = self._spans.copy()
        for position, rows, values in columns:
            low, width = twin._spans[:, position] = values[0], values[-1] - values[0]
            twin.scores[rows, position], grid = values, low + width * (np.arange(size) + 0.5) / size
            nearest = np.searchsorted((values[1:] + values[:-1]) / 2, grid)
            twin._quantile_rows[position] = rows[nearest]
            stretch = _log_stretch(self.scores[rows, position], values)
            twin.log_stretch += stretch * len(rows) / len(self.scores)
        return twin

    def cells(self, scores: Array, levels: Array) -> Array:
        """For drawn scores (..., c) and levels (..., v), the row that has each cell (..., d)."""
        c, size = self._quantile_rows.shape
        parts, ranked = (scores - self._spans[0]) / self._spans[1], np.isnan(self._spans[0])
        parts[..., ranked] = ndtr(scores[..., ranked])
        places = np.minimum((parts.clip(0, 1) * size).astype(np.int32), size - 1)
        numbers = self._quantile_rows.take(places + size * np.arange(c, dtype=np.int32))
        atoms = self.level_rows.take(levels)
        if len(gapped := self._gapped):
            own = atoms.take(self._variable_of[self.continuous[gapped]], axis=-1)
            numbers[..., gapped] = np.where(self.observed[own, gapped], numbers[..., gapped], own)
        # A constant column has neither, and any row will do.
        sources = np.concatenate([atoms, numbers, np.zeros((*atoms.shape[:-1], 1), np.int32)], -1)
        return sources.take(self._sources, axis=-1)
