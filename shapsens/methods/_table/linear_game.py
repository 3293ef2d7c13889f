"""The game T(A) = Var(slopes @ x | the players outside A) for normal x, which needs no model.

With the players in the order in which they are kept, column k of the correlation's Cholesky factor
is what the k-th tells of each x. So one factor gives what every step of an order adds.
"""

from collections.abc import Iterator

import numpy as np

from shapsens._typing import Array

_CHUNK_VALUES = 2**16


def factors_along(correlation: Array, orders: Array) -> Iterator[tuple[Array, Array]]:
    """In chunks: the `orders` reversed, and their factors."""
    p = len(correlation)
    for kept in np.array_split(
        orders[:, ::-1], min(-(-len(orders) * p * p // _CHUNK_VALUES), len(orders))
    ):
        yield kept, np.linalg.cholesky(correlation.take(p * kept[:, :, None] + kept[:, None]))


def linear_steps(correlation: Array, slopes: Array, orders: Array) -> Array:
    """What each step of the `orders` adds, as (orders, outputs, steps)."""
    chunks = factors_along(correlation, orders)
    loadings = [slopes[kept].swapaxes(1, 2) @ factors for kept, factors in chunks]
    return np.concatenate(loadings)[..., ::-1] ** 2
