"""PME of many players on a table, from the orders of a rough game and a correction for its error.

Give each player a time t, with the density exp(-Σ t_i m_i), where m_i is what i adds to the total
index when the players are ordered by falling time. The orders then have PME's weights, and the PME
of j is E m_j. Let m⁰ be a rough game whose orders can be sampled with no run of the model. To first
order in m - m⁰,

    PME_j = E⁰ m_j - Σ_i Cov⁰(m⁰_j, t_i (m_i / c - m⁰_i)).

A common factor does not change the orders, so c, the mean of t_i m_i, takes it out. The covariance
is taken between a few classes of t_i, so that each walk adds one linear score.
"""

from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from shapsens._inference.jackknife import Statistics
from shapsens._inference.scale import Scale
from shapsens._monte_carlo.observed import Observed
from shapsens._monte_carlo.random_numbers import N_REPLICATES, RandomNumbers
from shapsens._monte_carlo.screening import Screening
from shapsens._monte_carlo.sets import Sets
from shapsens._monte_carlo.task import Rounds, Task
from shapsens._typing import Array
from shapsens.methods._table.control import Control
from shapsens.methods._table.pme.mcmc import N_CHAINS, OrderChains
from shapsens.methods._table.pme.rough import Measured, RoughGame
from shapsens.methods._table.schemes import Scheme, credits_of, places_of
from shapsens.samplers._empirical import JointTableLaw

_N_CLASSES = 4
_FIRST_SWEEPS = 16
_LEAST_SCALE = 0.25
# The correction leaves the second order, and what the classes hide. The intervals allow this part
# of its size for that, and of the estimate's gap from the rough game's own PME. Tuned like `rough`.
_UNCORRECTED = 0.4


def unused_players(task: Task, screening: Screening) -> Rounds[Array]:
    """The players that are null together. Either of two twins is null alone, but not the pair."""
    inert, law = np.asarray(screening.inert.all(axis=0)), task.law
    assert isinstance(law, JointTableLaw)
    if screening.unused.any() or not inert.any() or inert.all():
        return screening.unused
    links = np.eye(len(inert), dtype=bool)
    for columns in law.learnt.families:
        links[law.players.of_column[columns[0]], law.players.of_column[columns]] = True
    labels = connected_components(links, directed=False)[1]
    sets, n_pairs = (np.unique(labels[inert])[:, None] == labels) & inert, len(screening.outputs)
    for name in "families", "together":
        stream = task.stream(f"screen.{name}", Sets(sets))
        (outputs,) = yield from task.run([stream], [n_pairs // 2])
        totals = Observed(stream, outputs, screening.scale).survey(2)[0]["totals"][0]
        # A player that matters rarely may have slipped through, and is no reason to give up.
        null = totals.max(axis=0) <= (1e-3 if name == "together" else 0)
        sets = sets[null].any(axis=0, keepdims=True)
    return sets[0]


class _Orders:
    """One output's orders of the active players, and the slopes of its PME in each class."""

    def __init__(self, game: RoughGame, rng: np.random.Generator):
        self.chains, self.sweeps = OrderChains(game, rng), list[Array]()
        self.credits: list[Array] = []

    def _swept(self, count: int) -> Array:
        self.sweeps += [self.chains.sweep() for _ in range(len(self.sweeps), count)]
        return np.array(self.sweeps[:count])

    @cached_property
    def _classes(self) -> tuple[Array, Array]:
        """The edges of each player's classes of time, and how each class shifts every PME."""
        credits, times = self.chains.credits_and_times(np.concatenate(self._swept(_FIRST_SWEEPS)))
        edges = np.quantile(times, np.arange(1, _N_CLASSES) / _N_CLASSES, axis=0)
        members = (times[:, None] > edges).sum(axis=1)[..., None] == np.arange(_N_CLASSES)
        members = members.reshape(len(times), -1) / members.sum(axis=0).ravel().clip(1)
        spread = credits - credits.mean(axis=0)
        shifts, squares = members.T @ spread, (members**2).T @ spread**2
        # Most players have no bearing on each other, and their shifts are noise.
        shifts = np.where(shifts**2 > 16 * squares, shifts, 0)
        return edges, shifts.reshape(times.shape[1], _N_CLASSES, -1)

    def orders(self, replicates: Array, numbers: Array) -> Array:
        sweeps, turns = np.divmod(numbers, N_CHAINS // N_REPLICATES)
        return self._swept(sweeps.max() + 1)[sweeps, turns * N_REPLICATES + replicates]

    def corrections(self, orders: Array) -> tuple[Array, Array]:
        """For each order: the matrix that takes m - m⁰ to the corrections and c - 1; and m⁰."""
        (credits, times), (edges, shifts) = self.chains.credits_and_times(orders), self._classes
        shifts = shifts[np.arange(orders.shape[1]), (times[:, None] > edges).sum(axis=1)]
        weights = np.pad(-shifts, [(0, 0), (0, 0), (0, 1)], constant_values=1 / orders.shape[1])
        return (weights * times[..., None]).swapaxes(1, 2), credits

    @cached_property
    def own_corrections(self) -> Array:
        """What m⁰ gives in place of m - m⁰. With no classes, that would be 0."""
        parts = (self.corrections(orders) for orders in self._swept(_FIRST_SWEEPS))
        return np.mean([np.einsum("bji,bi->j", w[:, :-1], m) / len(m) for w, m in parts], axis=0)

    def pme(self) -> Array:
        """The rough game's own, from the orders so far."""
        new = self.sweeps[len(self.credits) :]
        self.credits += [self.chains.credits_and_times(orders)[0].mean(axis=0) for orders in new]
        return np.sum(self.credits, axis=0) / np.sum(self.credits)


class WeightedOrders(Scheme):
    """The unused players come first, all at once. Outputs take turns, as each has its own orders.

    Each output has a slot for each player's PME, one for its correction, one for c - 1 and
    one for the unused.
    """

    name, pooled = "weighted", True

    def __init__(self, screening: Screening, unused: Array, noise: Array, draws: RandomNumbers):
        """`noise` is the model's own, in the units of the screening."""
        self.screening, self.unused, self.noise, self.draws = screening, unused, noise, draws
        self.active, self.n_outputs = np.flatnonzero(~unused), len(screening.totals)
        self.shape, self.period = (1, len(self.active) + int(unused.any())), self.n_outputs
        self.nullable = np.zeros(self.n_outputs * (2 * len(self.active) + 2), dtype=bool)

    def prepare(self, control: Control, scale: Scale) -> None:
        self.noise = self.noise * (self.screening.scale.unit / scale.spread) ** 2
        self.singles, self.games = self.screening.totals_in(scale)[:, self.active], []
        for output, own in enumerate(np.abs(self.singles - self.noise[:, None])):
            correlation, slopes = control.linear_game(self.active, output)
            game = RoughGame.of_regression(correlation, slopes[:, output], own)
            self.games.append(_Orders(game, self.draws.rng(self.name, output)))

    def refit(self, walks: Measured) -> None:
        """Fit each output's game to `walks`, whose totals have a last axis for the outputs."""
        games, n_pairs = [], len(self.screening.outputs)
        for output, orders in enumerate(self.games):
            own = walks._replace(totals=walks.totals[..., output])
            game = orders.chains.game.fitted(own, self.singles[output], n_pairs, self.noise[output])
            games.append(_Orders(game, self.draws.rng(self.name, output, len(walks.orders))))
        self.games = games

    def orders_of(self, masks: Array) -> Array:
        return np.argsort(places_of(masks)[:, self.active], axis=1)

    def _by_output(self, numbers: Array) -> list[tuple[_Orders, Array]]:
        turns = (np.flatnonzero(numbers % self.n_outputs == o) for o in range(self.n_outputs))
        return [(game, own) for game, own in zip(self.games, turns, strict=True) if len(own)]

    def masks(self, replicates: Array, numbers: Array, n_blocks: int = 0) -> Array:
        places = np.zeros((len(numbers), len(self.unused)), dtype=int)
        for game, own in self._by_output(numbers):
            orders = game.orders(replicates[own], numbers[own] // self.n_outputs)
            places[own[:, None], self.active] = np.argsort(orders, axis=1) + self.unused.any()
        return places[:, None, None] <= np.arange(self.shape[1])[:, None]

    def _corrections(self, masks: Array, numbers: Array) -> tuple[Array, Array]:
        orders = self.orders_of(masks)
        (n, p), rough = orders.shape, np.empty(orders.shape)
        matrices = np.empty((n, p + 1, p))
        for game, own in self._by_output(numbers):
            matrices[own], rough[own] = game.corrections(orders[own])
        return matrices, rough

    def scores(self, masks: Array, numbers: Array, terms: Array) -> tuple[Array, Array]:
        outputs, width = numbers % self.n_outputs, 2 * len(self.active) + 2
        terms = terms[np.arange(len(terms)), ..., outputs]
        credits = credits_of(masks, terms)[:, self.active]
        corrections = self._corrections(masks, numbers)[0] @ credits
        values = np.concatenate([credits, corrections, terms[:, :1] * self.unused.any()], axis=1)
        return outputs[:, None] * width + np.arange(width), values[..., None]

    def offsets(self, masks: Array, numbers: Array) -> Array:
        matrices, rough = self._corrections(masks, numbers)
        # The model's noise is in every total index, and so in what the first player adds.
        noise = self.noise[numbers % self.n_outputs, None] * masks[:, 0, 0, self.active]
        parts = (
            noise[..., None],
            matrices @ (rough + noise)[..., None],
            np.zeros((len(noise), 1, 1)),
        )
        return -np.concatenate(parts, axis=1)[..., None]

    def _parts(self, means: Array) -> Array:
        """The direct estimates and the corrections, for all the players."""
        by_output = means.reshape(*means.shape[:-2], self.n_outputs, -1)
        direct, corrections = np.split(by_output[..., :-2], 2, axis=-1)
        excess, own = by_output[..., -2:-1], np.array([game.own_corrections for game in self.games])
        parts = np.zeros((2, *direct.shape[:-1], len(self.unused)))
        parts[..., self.active] = (
            direct,
            (corrections - excess * own) / (1 + excess).clip(_LEAST_SCALE),
        )
        return parts

    def statistics(self, means: Array) -> Statistics:
        effects = self._parts(means).sum(axis=0)
        # As in a table, an estimate below zero is as large as its error.
        return {"pme": np.sign(effects[0]) * effects}

    def biases(self, means: Array, tries: Array) -> dict[str, Array]:
        slipped = np.abs(means.reshape(self.n_outputs, -1)[:, -1:]) * self.unused
        direct, corrections = self._parts(means)
        rough = np.zeros_like(direct)
        rough[:, self.active] = [game.pme() for game in self.games]
        totals = np.abs(direct + corrections).sum(axis=1, keepdims=True).clip(1e-300)
        gaps = np.abs(direct + corrections - totals * rough)
        return {"effects": _UNCORRECTED * (np.abs(corrections) + gaps) + slipped}
