"""Choosing the plan for an index on a table."""

from shapsens._inference.indices import Proportional, Sobol
from shapsens._inference.shares import Result
from shapsens._monte_carlo.growth import Probes, carry_out
from shapsens._monte_carlo.task import Rounds, Task
from shapsens.methods._table.labels import LabelsPlan
from shapsens.methods._table.plan import TablePlan
from shapsens.methods._table.pme.plan import plan_pme
from shapsens.methods._table.schemes import RandomOrders, SobolSets


def _plan(kind: type[TablePlan], task: Task) -> TablePlan:
    """A sample size costs what it does under a known law."""
    index = task.index
    if isinstance(index, Sobol):
        return kind(task, [SobolSets(index)], 1 + len(index.sets()))
    return kind(task, [RandomOrders(index.n_players, task.draws)], 1 + index.n_players)


def estimate_on_table(task: Task) -> Rounds[Result | None]:
    """None, before any run, if the sample is too small for two blocks in each replicate."""
    probes = Probes(task)
    task.spent.setdefault("probes", 2 * probes.count)
    if isinstance(task.index, Proportional):
        plan = yield from plan_pme(task, probes)
    elif not (plan := _plan(TablePlan, task)).is_affordable:
        plan = None
    return (yield from carry_out(task, plan, probes)) if plan else None


def estimate_labels(task: Task) -> Rounds[Result]:
    """Shapley effects or Sobol' indices of the labels `task.y`, which are in the table's order."""
    return carry_out(task, _plan(LabelsPlan, task))
