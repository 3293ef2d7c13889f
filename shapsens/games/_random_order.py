"""Allocations given by a law on the players' order of arrival."""

from collections.abc import Callable
from itertools import permutations

import numpy as np
from numpy.typing import ArrayLike

from shapsens._typing import Array
from shapsens.games._table import check_table

_MAX_PLAYERS_FOR_ALL_ORDERS = 9
_BLOCK_ENTRIES = 2**20


def random_order_values(
    values: ArrayLike,
    orders: ArrayLike | None = None,
    weights: ArrayLike | Callable[[Array], ArrayLike] | None = None,
) -> Array:
    """Give each player the weighted mean, over orders of arrival, of what it adds on arriving.

    Equal weights on all orders give the Shapley values. Weights inverse to the product of the
    worths met along the order give the proportional values (Herin et al., 2022, equation 11).

    Parameters
    ----------
    values : array-like of shape (..., 2**d)
        The finite worth of each coalition, by bit mask, for at most 25 players.
    orders : array-like of shape (n_orders, d) or (d,), default=None
        Each row lists the players 0 to d - 1, the first to arrive first. Rows may repeat. None
        means all d! orders, as ``itertools.permutations`` lists them, for at most 9 players.
    weights : array-like of shape (..., n_orders) or callable, default=None
        Weights of the orders, not negative and on any scale, or a function from the array of
        orders to them. Leading axes broadcast against those of `values`, so each game can have
        its own. None means equal weights.

    Returns
    -------
    ndarray of shape (..., d)
        They sum to ``values[..., -1] - values[..., 0]``.

    Examples
    --------
    >>> from shapsens.games import random_order_values
    >>> random_order_values([0, 1, 3, 8], [[0, 1], [1, 0]], weights=[3, 1])
    array([2., 6.])

    All the orders in which player 0 arrives before player 1:

    >>> def zero_before_one(orders):
    ...     arrival = orders.argsort(axis=1)
    ...     return arrival[:, 0] < arrival[:, 1]
    >>> random_order_values([0, 1, 3, 8], weights=zero_before_one)
    array([1., 7.])
    """
    table, n_players = check_table(values)
    orders = _check_orders(orders, n_players)
    if callable(weights):
        weights = weights(orders.copy())
    probabilities = _probabilities(weights, len(orders))
    try:
        batch = np.broadcast_shapes(table.shape[:-1], probabilities.shape[:-1])
    except ValueError:
        raise ValueError(
            f"The leading axes of weights, {probabilities.shape[:-1]}, do not broadcast against "
            f"those of values, {table.shape[:-1]}. Give one row of weights, or one per game."
        ) from None

    shares = np.zeros((*batch, n_players))
    step = max(1, _BLOCK_ENTRIES // max(1, shares.size))
    for start in range(0, len(orders), step):
        block = orders[start : start + step]
        on_arrival = np.empty_like(block)  # Column j: the coalition that player j completes.
        np.put_along_axis(on_arrival, block, np.cumsum(1 << block, axis=1), axis=1)
        before = on_arrival ^ (1 << np.arange(n_players))
        contributions = table[..., on_arrival] - table[..., before]
        shares += (probabilities[..., None, start : start + step] @ contributions)[..., 0, :]
    return shares


def _check_orders(orders: ArrayLike | None, n_players: int) -> Array:
    if orders is None:
        if n_players > _MAX_PLAYERS_FOR_ALL_ORDERS:
            raise ValueError(
                f"All orders can be listed for at most {_MAX_PLAYERS_FOR_ALL_ORDERS} players, not "
                f"{n_players}. Pass a sample as orders, or use shapley_values for equal weights."
            )
        return np.array(list(permutations(range(n_players))), dtype=np.int64)
    rows = np.atleast_2d(orders)
    if rows.ndim != 2 or rows.shape[1] != n_players or not len(rows):
        raise ValueError(
            f"orders must have shape (n_orders, {n_players}), with at least one order of the "
            f"game's {n_players} players; got shape {np.shape(orders)}."
        )
    bad = (np.sort(rows, axis=1) != np.arange(n_players)).any(axis=1)
    if bad.any():
        raise ValueError(
            f"orders[{bad.argmax()}] is {rows[bad.argmax()].tolist()}. An order must list each "
            f"of the players 0 to {n_players - 1} once."
        )
    return rows.astype(np.int64, copy=False)


def _probabilities(weights: ArrayLike | None, n_orders: int) -> Array:
    mass = np.ones(n_orders) if weights is None else np.asarray(weights, dtype=float)
    if mass.shape[-1:] != (n_orders,):
        raise ValueError(
            f"weights must have one entry for each of the {n_orders} orders on its last axis; "
            f"got shape {mass.shape}."
        )
    bad = ~np.isfinite(mass) | (mass < 0)
    if bad.any():
        raise ValueError(f"weights must be finite and not negative; got {mass[bad][0]}.")
    largest = mass.max(axis=-1, keepdims=True)
    if (largest == 0).any():
        raise ValueError("weights are all 0 for a game. Give at least one order a positive weight.")
    mass = mass / largest  # Their plain sum could overflow.
    return mass / mass.sum(axis=-1, keepdims=True)
