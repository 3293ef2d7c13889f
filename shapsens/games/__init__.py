"""Allocations of a cooperative game, as pure functions of its table of coalition values.

A game of d players is an array with 2**d values on its last axis, indexed by bit mask: bit j
is player j, so ``values[0b101]`` is the worth of players 0 and 2 together. Leading axes hold
separate games. A table has at most 25 players.
"""

from shapsens.games._proportional import proportional_values
from shapsens.games._random_order import random_order_values
from shapsens.games._shapley import shapley_values
from shapsens.games._transforms import dividends, dual

__all__ = ["dividends", "dual", "proportional_values", "random_order_values", "shapley_values"]
