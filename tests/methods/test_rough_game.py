"""The rough game that chooses PME's orders on a wide table, against its table of coalitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from shapsens import games
from shapsens._inference.indices import all_coalitions
from shapsens.methods._table.pme.mcmc import OrderChains
from shapsens.methods._table.pme.rough import Measured, RoughGame

P = 6


def random_game(seed):
    """Its first two players are near copies."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(P, P + 2))
    loadings[1] = loadings[0] + 0.15 * loadings[1]
    terms = rng.normal(size=P) / 3, rng.random(P) / 30, rng.random(P) / 300
    return RoughGame(np.corrcoef(loadings), *terms)


def table_of(game):
    def total(own):
        left = np.linalg.inv(np.linalg.inv(game.correlation)[np.ix_(own, own)])
        slopes = game.slopes[own]
        return slopes @ left @ slopes + game.curved[own] @ np.diag(left) + game.own[own].sum()

    return np.array([total(own) for own in all_coalitions(P)])


def sets_along(orders):
    return (1 << orders).cumsum(axis=1)


def random_orders(count):
    return np.random.default_rng(0).random((count, P)).argsort(axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_one_factor_gives_the_totals_along_an_order(seed):
    game, orders = random_game(seed), random_orders(20)
    table, sets = table_of(game), sets_along(orders)
    redrawn, kept = game.with_and_without_first(orders)
    assert_allclose(game.steps(orders).cumsum(axis=1), table[sets])
    assert_allclose(redrawn, table[sets])
    assert_allclose(kept, table[sets[:, 1:] - sets[:, :1]])


@pytest.mark.parametrize("seed", range(3))
def test_the_chains_visit_orders_by_the_weights_of_pme(seed):
    game = random_game(seed)
    chains = OrderChains(game, np.random.default_rng(seed))
    orders = np.concatenate([chains.sweep() for _ in range(100)])
    credits, times = chains.credits_and_times(orders)
    assert_allclose(credits.mean(axis=0), games.proportional_values(table_of(game)), atol=0.015)
    assert_allclose((credits * times).mean(axis=0), 1, atol=0.1)


def test_the_fit_finds_the_game_behind_the_totals():
    game, orders = random_game(0), random_orders(200)
    table = table_of(game)
    singles = table[1 << np.arange(P)]
    guess = RoughGame.of_regression(game.correlation, game.slopes / 2, singles)
    walks = Measured(orders, table[sets_along(orders)], np.full(len(orders), 50))
    assert np.abs(table_of(guess)[1:] / table[1:] - 1).max() > 0.3
    assert_allclose(table_of(guess.fitted(walks, singles, 1000, 0.0)), table, rtol=0.05)
