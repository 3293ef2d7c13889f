"""The stream of model runs on a table. A block is a row's two draws at each step of some walks."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from shapsens._monte_carlo.random_numbers import N_REPLICATES, RandomNumbers, pages
from shapsens._typing import Array
from shapsens.evaluation import Request
from shapsens.methods._table.control import Control
from shapsens.methods._table.rota import Rota
from shapsens.methods._table.schemes import Scheme
from shapsens.samplers._law import open_uniforms

# An order costs a Cholesky factor for each component, so rows share it. Its noise is then shared
# too, which matters little beside that of the draws.
_ROWS_PER_ORDER = 16


class Batches(NamedTuple):
    """`rows` (B, R), `masks` (B, q, m, players), `numbers` (B,) and `replicates` (B, 1 or R)."""

    rows: Array
    masks: Array
    numbers: Array
    replicates: Array

    def by_draw(self, outputs: Array) -> Array:
        """The blocks' outputs as (2 draws, B, q m, R, outputs)."""
        return outputs.reshape(*self.rows.shape, 2, -1, outputs.shape[2]).transpose(2, 0, 3, 1, 4)


class Walks:
    """The rows follow the `rota`. With `tagged`, a last column holds each draw's own row.

    `expected` holds by page, each as (B, q m, R, outputs): a - g(x) + g(z) for the two draws, the
    gap a = g(x) - E[g | kept], and g(x).
    """

    control: Control
    rota: Rota

    def __init__(self, scheme: Scheme, draws: RandomNumbers, tagged: bool = False, name: str = ""):
        self.scheme, self.draws, self.tagged = scheme, draws, tagged
        self.name, self.size = name or f"table.{scheme.name}", 2 * scheme.shape[0] * scheme.shape[1]
        self.expected: dict[int, Array] = {}
        self._last: tuple[range, Array] | None = None

    def pages(self, start: int, stop: int) -> Iterator[range]:
        return pages(start, stop, self.size * self.control.law.table.n_columns // 2)

    def batches(self, page: range) -> Batches:
        blocks = np.array(page)
        if self.scheme.shape[0] > 1:
            blocks, numbers = blocks[None], np.zeros(1, dtype=int)
            # Each round moves every row on to the next replicate.
            replicates = np.add(*np.divmod(blocks, len(self.rota.rows))) % N_REPLICATES
        else:
            # Early blocks keep their own orders, or a small sample would hold too few. Each
            # doubling of the rows per order comes after 16 more orders in each replicate.
            doublings = min(max(page.start // 128, 1), _ROWS_PER_ORDER, len(page)).bit_length() - 1
            blocks = blocks.reshape(-1, 2**doublings)
            numbers, replicates = np.divmod(blocks[:, :1] // 2**doublings, N_REPLICATES)
            numbers = numbers[:, 0] + 16 * doublings
        masks = self.scheme.masks(replicates[:, 0], numbers, page.start)
        return Batches(self.rota.at(blocks), masks, numbers, replicates)

    def _draw(self, page: range) -> Array:
        (rows, masks, *_), control = self.batches(page), self.control
        (n_batches, n_rows), (q, m), learnt = rows.shape, self.scheme.shape, control.law.learnt
        rng, d = self.draws.rng(self.name, 2, page.start), learnt.coding.d
        uniforms = open_uniforms(rng, (2, n_batches, 1, n_rows, learnt.n_uniforms))
        uniforms = np.broadcast_to(uniforms, (2, n_batches * q, *uniforms.shape[2:]))
        rows, masks = rows.repeat(q, axis=0), masks.reshape(n_batches * q, m, -1)
        cells = np.empty((2, len(rows), m, n_rows, d + self.tagged), dtype=np.int32)
        cells[..., d:] = rows[:, None, :, None]
        expected = np.empty((4, *cells.shape[1:-1], control.g.intercepts.shape[1]), np.float32)
        for chunk, given in control.given(rows, masks):
            means = given.mean(control.g)
            expected[2, chunk] = gaps = means[:, :1] - means[:, 1:]
            expected[3, chunk] = means[:, :1]
            for turn in range(2):
                draw = given.draw(uniforms[turn, chunk])
                # The row's own g is that of a component drawn alike, which cancels at short steps.
                values = control.g(draw)
                cells[turn, chunk, ..., :d] = draw.cells[:, 1:]
                expected[turn, chunk] = gaps - values[:, :1] + values[:, 1:]
        self.expected[page.start] = expected.reshape(4, n_batches, q * m, n_rows, -1)
        by_block = cells.reshape(2, n_batches, q * m, n_rows, -1).transpose(1, 3, 0, 2, 4)
        return by_block.reshape(len(page), self.size, -1)

    def _rows(self, stop: int, start: int) -> Iterator[Array]:
        for page in self.pages(start, stop):
            if self._last is None or self._last[0] != page:
                self._last = page, self._draw(page)
            yield self._last[1][max(start - page.start, 0) : stop - page.start]

    def request(self, n_blocks: int) -> Request:
        return Request(self.name, n_blocks, self.size, partial(self._rows, n_blocks))
