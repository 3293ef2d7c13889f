"""What the learnt law gets wrong about the control variate's conditional means.

Under the true law, the gap e = g(x) - E[g | x_S] cannot be predicted from x_S. So e is regressed on
a few features of each kept column, and the score e² is replaced by the squared residual over
1 - h, where h is the row's leverage: that is what the row would show if it had been held out. This
takes off what the regression can see of the law's bias, and puts back what the law gained by being
fitted to the same rows.

Rows that agree in every kept column need no regression. With ē the mean gap of the other such rows,
e (e - ē) has the right mean whatever the law gets wrong.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from shapsens._data.table import Table
from shapsens._inference.jackknife import group_sums
from shapsens._typing import Array
from shapsens.samplers._empirical import JointTableLaw

# Each feature adds noise of its own, which this many units keep small beside the rows' error.
_UNITS_PER_FEATURE = 8
_MOST_FEATURES, _MOST_POWER, _MOST_LABELS = 256, 3, 12


def _features(table: Table, column: int, n_rows: int, most: int) -> Array:
    """Indicators of the most frequent labels, or powers of the rank; and of being missing."""
    codes = table.codes[:n_rows, column] + 1
    counts = np.bincount(codes)
    if table.nominal[column]:
        frequent = np.argsort(-counts, kind="stable")[1 : 1 + min(most, _MOST_LABELS)]
        return codes == frequent[counts[frequent] > 1, None]
    scores = np.append(
        0, ndtri((counts[1:].cumsum() - counts[1:] / 2 + 0.5) / (counts[1:].sum() + 1))
    )
    degree = min(most, _MOST_POWER, int(np.count_nonzero(counts[1:])) - 1)
    # Past the line, bounded powers: those of a score would rest on its few extremes.
    powers = [scores, np.tanh(scores) ** 2, np.tanh(scores) ** 3][: max(degree, 0)]
    return np.array([*(power[codes] for power in powers), *[codes == 0] * bool(counts[0])])


class LawCheck:
    """The regressions on the table's first `n_rows` rows and, if `by_cells`, the others' means."""

    def __init__(self, law: JointTableLaw, n_rows: int, by_cells: bool = True):
        table, d = law.table, law.table.n_columns
        self.units = np.unique(table.units[:n_rows], return_inverse=True)[1]
        n_units = self.units.max() + 1
        # A line for each column is worth its noise even on few rows.
        most = max(min(n_units // _UNITS_PER_FEATURE, _MOST_FEATURES) // d, int(n_units >= 3 * d))
        parts = [_features(table, j, n_rows, most).reshape(-1, n_rows) for j in range(d)]
        self.players = law.players.of_column.repeat(list(map(len, parts)))
        self.is_possible = most > 0
        self.roots = np.sqrt(table.weights[:n_rows])
        self.features = np.vstack([np.ones(n_rows), *parts]) * self.roots
        self.gram = self.features @ self.features.T
        # Enough that a feature which repeats others adds nothing.
        self.gram += 1e-8 * np.diag(np.diag(self.gram) + 1)
        self.of_column, codes = law.players.of_column, table.codes[:n_rows] + 1
        self.repeats = np.array([2 * np.count_nonzero(np.bincount(c)) < n_rows for c in codes.T])
        self.repeats &= by_cells
        # Random whole numbers, whose sums over columns are exact and name the cells.
        rng = np.random.default_rng(0)
        self.names = np.array(
            [rng.integers(2**53 // d, size=c.max() + 1)[c] for c in codes.T], float
        )

    def _of_others(self, keys: Array, gaps: Array) -> tuple[Array, Array]:
        """The weight and the mean gap of the other units' rows with each row's key."""
        values = np.column_stack([np.ones(len(keys)), gaps]) * self.roots[:, None] ** 2
        cells = np.unique(keys, return_inverse=True)[1]
        sums = group_sums(values, cells, len(cells))[cells]
        if self.units[-1] + 1 < len(self.units):
            own = np.unique(cells * len(cells) + self.units, return_inverse=True)[1]
            values = group_sums(values, own, len(own))[own]
        others = sums - values
        return others[:, :1].clip(0), others[:, 1:] / others[:, :1].clip(1e-9)

    def changes(self, walk: Array, gaps: Array) -> Array:
        """What to add to the squares of the `gaps` (m, rows, outputs) along a walk (m, players)."""
        kept = np.pad(~walk[:, self.players], [(0, 0), (1, 0)], constant_values=True)
        order = np.argsort(-kept.sum(axis=0), kind="stable")[: kept[0].sum()]
        factor, kept = np.linalg.cholesky(self.gram[np.ix_(order, order)]), kept[:, order]
        inverse = solve_triangular(factor, np.eye(len(order)), lower=True, check_finite=False)
        basis = inverse @ self.features[order]
        # The rows of a unit are held out together.
        shared = basis * self.roots
        if self.units[-1] + 1 < len(self.units):
            shared = group_sums(shared.T, self.units, self.units.max() + 1)[self.units].T
        leverages = (kept @ (basis * shared) / self.roots).clip(0, 0.9)
        weighted = np.moveaxis(gaps, -1, 0) * self.roots
        left = (weighted - (weighted @ basis.T * kept) @ basis) / self.roots
        scores, columns = np.moveaxis(left**2 / (1 - leverages), 0, -1), ~walk[:, self.of_column]
        for step in np.flatnonzero(~(columns & ~self.repeats).any(axis=1)):
            own = left[:, step].T
            weights, means = self._of_others(columns[step] @ self.names, own)
            # The mean of very few others is noisy.
            scores[step] += weights / (weights + 1) * (own * (own - means) - scores[step])
        return scores - gaps**2
