"""The Shapley value."""

from math import comb

import numpy as np
from numpy.typing import ArrayLike

from shapsens._typing import Array
from shapsens.games._table import check_table, coalition_sizes, split_on


def shapley_values(values: ArrayLike) -> Array:
    """Share a game's worth by each player's mean contribution over all orders of arrival.

    The Shapley effects are the Shapley values of the closed Sobol' indices, and equally of the
    total ones (Herin et al., 2022, section 2.2).

    Parameters
    ----------
    values : array-like of shape (..., 2**d)
        The finite worth of each coalition, by bit mask, for at most 25 players.

    Returns
    -------
    ndarray of shape (..., d)
        They sum to ``values[..., -1] - values[..., 0]``. A player who never changes a
        coalition's worth gets exactly 0.

    Examples
    --------
    Two players are worth 1 and 3 alone and 8 together. They split the surplus evenly.

    >>> from shapsens.games import shapley_values
    >>> shapley_values([0, 1, 3, 8])
    array([3., 5.])
    """
    table, n_players = check_table(values)
    by_size = np.array([1 / (n_players * comb(n_players - 1, k)) for k in range(n_players)])
    weights = by_size[coalition_sizes(n_players - 1)]
    shares = np.empty((*table.shape[:-1], n_players))
    for player in range(n_players):
        absent, present = split_on(table, player)
        contributions = (present - absent).reshape(*table.shape[:-1], weights.size)
        shares[..., player] = contributions @ weights
    return shares
