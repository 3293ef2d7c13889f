"""Pilot walks, which fit the rough game of many players before any walk counts.

Each round follows the orders of the game so far, as the game need be right only along those.
"""

from copy import copy

import numpy as np

from shapsens._inference.scale import Scale
from shapsens._monte_carlo.task import Rounds, Task
from shapsens._typing import Array
from shapsens.methods._table.control import Control
from shapsens.methods._table.pme.rough import Measured
from shapsens.methods._table.pme.wide import WeightedOrders
from shapsens.methods._table.rota import Rota
from shapsens.methods._table.walks import Walks

# The rounds' blocks, where the runs allow; and the fewest that tell more than the first guess.
_BLOCKS, _LEAST_BLOCKS = np.array([256, 512, 1024]), 32
# The fit holds a matrix of players by players for each order.
_MOST_VALUES = 2**25


class Pilot:
    """It sets aside up to so many `runs` of the task's."""

    def __init__(self, task: Task, orders: WeightedOrders, runs: float):
        self.task, self.orders, size = task, orders, 2 * orders.shape[1]
        blocks = (_BLOCKS * min(runs / size / _BLOCKS.sum(), 1)).astype(int)
        self.blocks = {
            f"table.pilot{k}": int(n) for k, n in enumerate(blocks) if n >= _LEAST_BLOCKS
        }
        task.spent |= {name: n * size for name, n in self.blocks.items()}

    def run(self, control: Control, scale: Scale, own: Array) -> Rounds[None]:
        """`own` holds the standardised outputs of the table's first rows."""
        rows, seen = np.arange(len(own)), []
        for name, n_blocks in self.blocks.items():
            # A copy keeps this round's orders.
            walks = Walks(copy(self.orders), self.task.draws, name=name)
            walks.control, walks.rota = control, Rota(rows, control.law.table.weights)
            (outputs,) = yield [walks.request(n_blocks)]
            for page in walks.pages(0, n_blocks):
                seen.append(self._means(walks, page, scale(outputs[page.start : page.stop]), own))
            orders, totals, counts = map(np.concatenate, zip(*seen, strict=True))
            latest = np.flatnonzero(counts)[-_MOST_VALUES // orders.shape[1] ** 2 :]
            if len(latest):
                self.orders.refit(Measured(orders[latest], totals[latest], counts[latest]))
            rows = np.roll(rows, -n_blocks)

    def _means(self, walks: Walks, page: range, y: Array, own: Array) -> Measured:
        """By Jansen's score. Unlike the orthogonal one it is never negative, as the fit needs."""
        batches = walks.batches(page)
        y = np.pad(y, [(0, len(page) - len(y)), (0, 0), (0, 0)], constant_values=np.nan)
        terms = ((batches.by_draw(y) - own[batches.rows][:, None]) ** 2).mean(axis=0) / 2
        weights = walks.rota.weights[batches.rows] * ~np.isnan(terms[..., 0].sum(axis=1))
        counts, orders = weights.sum(axis=1), self.orders.orders_of(batches.masks)
        sums = np.einsum("bmro,br->bmo", np.nan_to_num(terms[:, -orders.shape[1] :]), weights)
        return Measured(orders, sums / counts.clip(1e-300)[:, None, None], counts)
