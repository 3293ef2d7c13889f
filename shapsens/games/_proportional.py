"""The proportional value, extended to games with null coalitions."""

import numpy as np
from numpy.typing import ArrayLike

from shapsens._typing import Array
from shapsens.games._table import check_table, coalition_sizes, refuse_entries, split_on


def proportional_values(values: ArrayLike) -> Array:
    """Share a game's worth so that players gain from cooperation in proportion to their worth.

    The proportional marginal effects are the proportional values of the total Sobol' indices.
    Coalitions worth exactly 0 are null, and follow Theorem 1 of Herin et al. (2022): a player
    who is in every largest null coalition gets exactly 0.

    Parameters
    ----------
    values : array-like of shape (..., 2**d)
        The worth of each coalition, by bit mask, for at most 25 players: finite, not negative,
        and 0 for the empty coalition.

    Returns
    -------
    ndarray of shape (..., d)
        They are not negative and sum to ``values[..., -1]``.

    Notes
    -----
    An estimated table need not be monotone, and its positive values are used as they are. But a
    coalition with a positive subset cannot be null, so a 0 there is read as the largest worth
    among its subsets. One unlucky estimate thus cannot take away its players' whole shares.

    Examples
    --------
    Two players are worth 1 and 3 alone and 8 together. They split the surplus one to three.

    >>> from shapsens.games import proportional_values
    >>> proportional_values([0, 1, 3, 8])
    array([2., 6.])

    A player who is worth nothing alone gets nothing.

    >>> proportional_values([0, 0, 3, 8])
    array([0., 8.])
    """
    table, n_players = check_table(values)
    refuse_entries(
        table,
        table < 0,
        "Proportional values need a game with no negative worth: clip such estimates at 0.",
    )
    refuse_entries(
        table,
        table[..., :1] != 0,
        "The empty coalition must be worth 0: subtract its worth from every coalition.",
    )
    # Equation 15 gives each player a share proportional to the inverse potential of the others.
    log_shares = _log_inverse_potentials(_lift_false_zeros(table, n_players), n_players)
    # In two halves, since a share can underflow where its product with the worth does not.
    root = np.exp(log_shares / 2)
    root /= np.linalg.norm(root, axis=-1, keepdims=True)
    return table[..., -1:] * root * root


def _lift_false_zeros(table: Array, n_players: int) -> Array:
    """Replace each zero by the largest worth among the coalition's subsets."""
    largest = table.copy()
    for player in range(n_players):
        absent, present = split_on(largest, player)
        np.maximum(present, absent, out=present)
    np.copyto(largest, table, where=table > 0)
    return largest


def _log_inverse_potentials(table: Array, n_players: int) -> Array:
    """Return log Q(all but j) for each player j, shifted so that the largest is 0.

    Q(S) is the sum of 1 / R(S - A, v_A) over the largest null coalitions A within S, where R is
    the ratio potential. Every term obeys the same linear recursion, so the sum does too:
    Q(S) = sum_j Q(S - j) / v(S). One pass therefore serves any number of null coalitions. It
    starts afresh, from Q = 1 on null coalitions and 0 on the rest, at each size that has one.
    """
    games = table.reshape(-1, table.shape[-1]).T  # Coalitions first: gathers copy whole rows.
    sizes = coalition_sizes(n_players)
    log_q = np.zeros(games.shape)
    for size in range(1, n_players):
        masks = np.flatnonzero(sizes == size)
        log_sum = np.full((masks.size, games.shape[1]), -np.inf)
        remaining = masks.copy()
        for _ in range(size):
            member = remaining & -remaining
            remaining ^= member
            np.logaddexp(log_sum, log_q[masks ^ member], out=log_sum)
        worth = games[masks]
        null = worth == 0
        level = np.where(
            null.any(axis=0),
            np.where(null, 0.0, -np.inf),
            log_sum - np.log(np.where(null, 1.0, worth)),
        )
        log_q[masks] = level - level.max(axis=0)  # Only ratios within one size matter.
    all_but_one = (len(games) - 1) ^ (1 << np.arange(n_players))
    return log_q[all_but_one].T.reshape(*table.shape[:-1], n_players)
