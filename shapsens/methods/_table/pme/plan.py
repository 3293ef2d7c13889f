"""Choosing between a table of coalitions and sampled orders."""

import numpy as np

from shapsens._monte_carlo.growth import Probes
from shapsens._monte_carlo.random_numbers import N_REPLICATES
from shapsens._monte_carlo.screening import screen
from shapsens._monte_carlo.task import Rounds, Task
from shapsens._typing import Array
from shapsens.methods._table.plan import LEAST_BLOCKS, TablePlan
from shapsens.methods._table.pme.narrow import Coalitions
from shapsens.methods._table.pme.pilot import Pilot
from shapsens.methods._table.pme.wide import WeightedOrders, unused_players
from shapsens.methods._table.rota import Rota
from shapsens.methods._table.schemes import RandomOrders
from shapsens.samplers._empirical import JointTableLaw

# The closed form of the whole table takes 252 walks for each row at this size.
_TABLE_PLAYERS = 10
# Pairs for each player. Many players need more, as their orders rest on the screening.
_SCREENING_PAIRS = 256, 1024
# The walks never get round a larger table.
_UNEVEN_ROWS = 2**17


class _UnevenPlan(TablePlan):
    """It runs all the table's rows first, to find those that need the most walks."""

    def counts(self, n: int) -> list[int]:
        return [*super().counts(n)[:-1], self.n_rows]

    def rehearse(self, own: Array) -> Rounds[None]:
        walks, turns = self.walks[0], np.arange(N_REPLICATES)
        masks = walks.scheme.masks(turns, 0 * turns)[:, 0]
        walks.rota = Rota.by_gaps(self.control, masks, own, self.task.draws.rng("rota"))
        yield from ()


class _WidePlan(TablePlan):
    pilot: Pilot

    def rehearse(self, own: Array) -> Rounds[None]:
        return self.pilot.run(self.control, self.scale, own)


def plan_pme(task: Task, probes: Probes) -> Rounds[TablePlan | None]:
    """None if the budget is too small, in which case nothing has been run."""
    assert isinstance(task.law, JointTableLaw)
    p, n = task.index.n_players, task.n_samples
    wide = p > _TABLE_PLAYERS
    unit = 2 * (p + 1) if wide else min(2**p, 256)
    runs = min(task.room([]), n * unit if n else np.inf)
    if runs < 32 * LEAST_BLOCKS * (p + 2) / (1 if wide else 4):
        return None
    yield from probes.run()
    screening = yield from screen(task, int(min(_SCREENING_PAIRS[wide], runs / (p + 4) / 8)))
    unused = (yield from unused_players(task, screening)) if wide else screening.unused
    if not wide:
        scheme = Coalitions(screening, task.draws, task.law.table.n_rows, guided=n is None)
        uneven = n is None and task.law.table.n_rows <= min(_UNEVEN_ROWS, task.room([]) / 32)
        kind = _UnevenPlan if uneven else TablePlan
        return kind(task, [scheme], min(unit, task.room([]) / (n or 1)), unused=unused)
    probes.judge([screening.outputs])
    if probes.noisy:
        yield from probes.run(len(screening.outputs))
    noise = (probes.differences(screening.scale) ** 2).sum(axis=0) / probes.count / 2
    orders = WeightedOrders(screening, unused, noise, task.draws)
    schemes = [orders, RandomOrders(p, task.draws)]
    pilot = Pilot(task, orders, runs / 4)
    plan = _WidePlan(task, schemes, min(unit, task.room([]) / (n or 1)), (0.8, 0.2), unused)
    plan.pilot = pilot
    return plan
