"""What a method asks to have run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from shapsens._typing import Array


@dataclass(frozen=True)
class Request:
    """The first `n_blocks` blocks of a stream of input rows.

    A block is a set of rows that are only useful together, such as one chain. Within a fit a
    stream's blocks never change, so asking again with a larger `n_blocks` runs only the new ones.

    `pages(start)` yields blocks `start` to `n_blocks`, in order, as float arrays of shape
    (blocks, block_size, columns), each of bounded size.
    """

    stream: str
    n_blocks: int
    block_size: int
    pages: Callable[[int], Iterator[Array]]
