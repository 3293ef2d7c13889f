"""Tables made from tables: dividends and the dual game."""

from numpy.typing import ArrayLike

from shapsens._typing import Array
from shapsens.games._table import check_table, split_on


def dividends(values: ArrayLike) -> Array:
    """Return what each coalition adds beyond all its parts: the Möbius inversion of a game.

    A coalition's worth is the sum of the dividends of its subsets. With independent inputs, the
    dividends of the closed Sobol' indices are the shares of the variance components.

    Parameters
    ----------
    values : array-like of shape (..., 2**d)
        The finite worth of each coalition, by bit mask, for at most 25 players.

    Returns
    -------
    ndarray of shape (..., 2**d)
        The Harsanyi dividend of each coalition.

    Examples
    --------
    >>> from shapsens.games import dividends
    >>> dividends([0, 1, 3, 8])
    array([0., 1., 3., 4.])
    """
    table, n_players = check_table(values)
    table = table.copy()
    for player in range(n_players):
        absent, present = split_on(table, player)
        present -= absent
    return table


def dual(values: ArrayLike) -> Array:
    """Return the game in which a coalition is worth what the others lose when it leaves.

    This is w(A) = v(all) - v(all but A) (Herin et al., 2022, equation 7). It turns closed Sobol'
    indices into total ones, and back.

    Parameters
    ----------
    values : array-like of shape (..., 2**d)
        The finite worth of each coalition, by bit mask, for at most 25 players.

    Returns
    -------
    ndarray of shape (..., 2**d)
        The dual game.

    Examples
    --------
    >>> from shapsens.games import dual
    >>> dual([0, 1, 3, 8])
    array([0., 5., 7., 8.])
    """
    table, _ = check_table(values)
    return table[..., -1:] - table[..., ::-1]
