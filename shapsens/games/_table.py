"""Checking and indexing tables of coalition values."""

import numpy as np
from numpy.typing import ArrayLike

from shapsens._typing import Array

MAX_PLAYERS = 25


def check_table(values: ArrayLike) -> tuple[Array, int]:
    """Return the table as contiguous floats, which may be the caller's array, and its players."""
    table = np.asarray(values)
    size = table.shape[-1] if table.ndim else 0
    if size < 2 or size & (size - 1):
        raise ValueError(
            "values must hold the 2**d coalitions of d >= 1 players on its last axis, the empty "
            f"one first; got shape {table.shape}."
        )
    n_players = size.bit_length() - 1
    if n_players > MAX_PLAYERS:
        raise ValueError(
            f"values has {n_players} players, and a table can have at most {MAX_PLAYERS}. "
            "Merge players into groups."
        )
    if table.dtype.kind not in "biufO":
        raise TypeError(f"values must be real numbers; got dtype {table.dtype}.")
    table = np.ascontiguousarray(table, dtype=float)
    refuse_entries(table, ~np.isfinite(table), "Every coalition needs a finite value.")
    return table, n_players


def refuse_entries(table: Array, bad: Array, advice: str) -> None:
    """Raise an error that shows the first entry of the table where `bad` is true, if any."""
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        raise ValueError(f"values[{', '.join(map(str, index))}] is {table[index]}. {advice}")


def coalition_sizes(n_players: int) -> Array:
    """Return the number of players in each coalition."""
    sizes = np.zeros(1, dtype=np.uint8)
    for _ in range(n_players):
        sizes = np.concatenate([sizes, sizes + 1])
    return sizes


def split_on(table: Array, player: int) -> tuple[Array, Array]:
    """Return matching views of a contiguous table's coalitions without and with a player.

    In the views, two axes stand for the last one: the bits above the player's and those below.
    """
    blocks = table.reshape(*table.shape[:-1], table.shape[-1] >> (player + 1), 2, 1 << player)
    return blocks[..., 0, :], blocks[..., 1, :]
