"""How often each row of a table gets a turn."""

from typing import NamedTuple

import numpy as np

from shapsens._data.table import Table
from shapsens._typing import Array
from shapsens.methods._table.control import Control

_CHUNK_VALUES = 2**14


class Rota(NamedTuple):
    """The `rows` that are taken in turn, and for each row of the table the weight of one turn."""

    rows: Array
    weights: Array

    @classmethod
    def even(cls, table: Table) -> "Rota":
        return cls(np.arange(table.n_rows), table.weights)

    @classmethod
    def by_gaps(cls, control: Control, walks: Array, y: Array, rng: np.random.Generator) -> "Rota":
        """More turns for the rows whose scores are likely to be large (Neyman's allocation).

        A few odd rows can hold most of a small total index. They show in g's gaps along the `walks`
        (q, m, players), or in their standardised outputs `y`. Every row keeps a turn, and the
        weights make up for the rest, so a wrong guess costs at most four times the runs.
        """
        table = control.law.table
        n_chunks = min(-(-table.n_rows * walks.shape[1] // _CHUNK_VALUES), table.n_rows)
        chunks = np.array_split(np.arange(table.n_rows), n_chunks)

        def squares(rows: Array) -> Array:
            gaps = control.means(rows[None], walks[None])[1][0]
            return (gaps**2).mean(axis=2, dtype=np.float32)

        sizes = np.hstack(list(map(squares, chunks)))
        sizes = (sizes / sizes.mean(axis=1, keepdims=True).clip(1e-12)).mean(axis=0)
        sizes = table.weights * (2 * sizes + (np.nan_to_num(y) ** 2).mean(axis=1))
        turns = 1 + (3 * sizes / sizes.mean().clip(1e-12)).astype(int)
        return cls(rng.permutation(np.arange(table.n_rows).repeat(turns)), table.weights / turns)

    def at(self, turns: Array) -> Array:
        return self.rows.take(turns, mode="wrap")
