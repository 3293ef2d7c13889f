"""A bounded sample of a fit's rows that follow the joint law, with their outputs."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from shapsens._inference.curve import PointSurrogate
from shapsens._monte_carlo.random_numbers import N_REPLICATES
from shapsens._typing import Array
from shapsens.evaluation import Request
from shapsens.samplers._empirical import TableLaw
from shapsens.samplers._gaussian import CopulaLaw
from shapsens.samplers._law import Kind, Law

# The streams whose every row is a draw from the law. Others hold probes or aimed runs.
_DRAWS = re.compile(r"chains|pairs|points|loops|variance|stairs|training|rows|table\[.*")
# Those whose blocks have rows that differ in one independent input.
_CONTRASTS = re.compile(r"chains|pairs|stairs|table\[.*")
_OWN_ROWS = ("table.rows", "rows")
_POINTS = "points", 1
# They give a curve to about 2% of the output's spread, and take 8 MB.
_MOST_ROWS, _MOST_VALUES = 2**14, 2**20
# A block's rows are much alike, so more of them would add little.
_ROWS_OF_A_BLOCK = 4
# Each has a pair of rows for every input, and this many pairs leave no doubt of a direction.
_WHOLE_BLOCKS = 256
# A jackknife's error then widens an interval by only 4%.
_N_GROUPS = 32


@dataclass(frozen=True)
class Sample:
    """Rows as the model got them, in `groups` that are independent of each other.

    `units` label the rows that are not independent. A `balanced` sample is a factorial design.
    """

    inputs: Any
    y: Array
    weights: Array
    units: Array
    n_groups: int = _N_GROUPS
    independent: bool = False
    balanced: bool = False
    blocks: "Sample | None" = None
    """Under independence, some whole blocks, each a unit."""

    copula: tuple[Array, Array] | None = None
    """Under a Gaussian copula, the rows' normal scores and their correlation."""

    surrogate: PointSurrogate | None = None
    """If there is one, the rows are its single points, and `units` their numbers."""


def _most_rows(law: Law, n_outputs: int = 0) -> int:
    return int(np.clip(_MOST_VALUES // (len(law.names) + n_outputs), 256, _MOST_ROWS))


def _extend(pages: list[Array], page: Array, places: Array | slice, most: int) -> None:
    if (room := most - sum(map(len, pages))) > 0:
        pages.append(page[:room, places])


def own_rows(law: TableLaw, y: Array) -> Sample:
    """The first rows of the law's table, whose order is random, given their outputs."""
    table = law.table
    rows = np.flatnonzero(~np.isnan(y[: _most_rows(law, y.shape[1]), 0]))
    inputs = table.take(np.broadcast_to(rows[:, None], (len(rows), table.n_columns)))
    designed = table.is_factorial and not table.identifiers.any()
    whole = designed and len(rows) == table.n_rows
    return Sample(
        inputs, y[rows], table.weights[rows], table.units[rows], _N_GROUPS, designed, whole
    )


class JointRows:
    """Keeps the first blocks of each stream as they pass, since a sampler may not repeat itself."""

    def __init__(self, law: Law):
        self.law = law
        self._pages: dict[tuple[str, int], list[Array]] = {}
        self._whole: dict[tuple[str, int], list[Array]] = {}
        self._has_contrasts = law.independent and not law.n_table_rows
        self._outputs: dict[tuple[str, int], Array] = {}

    def _places(self, stream: str, size: int) -> Array:
        """The rows of a block that are kept."""
        if stream == "stairs":  # The others share values with the next block.
            return np.array([size - 1])
        # A law that was learnt from a table only approximates the rows that it redraws.
        count = 1 if self.law.kind is Kind.TABLE else min(size, _ROWS_OF_A_BLOCK)
        return np.linspace(0, size - 1, count).astype(int)

    def keep_rows(self, request: Request, page: Array) -> None:
        """`page` holds the stream's next blocks."""
        key = request.stream, request.block_size
        if _DRAWS.fullmatch(request.stream):
            places = self._places(*key)
            _extend(
                self._pages.setdefault(key, []), page, places, _most_rows(self.law) // len(places)
            )
        if self._has_contrasts and _CONTRASTS.fullmatch(request.stream):
            most = min(_MOST_VALUES // (len(self.law.names) * key[1]), _WHOLE_BLOCKS)
            _extend(self._whole.setdefault(key, []), page, slice(None), most)

    def keep_outputs(self, requests: list[Request], outputs: list[Array]) -> list[Array]:
        for request, part in zip(requests, outputs, strict=True):
            key = request.stream, request.block_size
            if len(part) >= len(self._outputs.get(key, ())):
                self._outputs[key] = part
        return outputs

    def _watched(self, request: Request, start: int) -> Iterator[Array]:
        for page in request.pages(start):
            self.keep_rows(request, page)
            yield page

    def watch(self, requests: list[Request]) -> list[Request]:
        """The same requests, which leave their rows here when they are run."""
        return [replace(request, pages=partial(self._watched, request)) for request in requests]

    def _gather(self, kept: dict[tuple[str, int], list[Array]], whole: bool) -> list[Array]:
        """The rows, outputs and block labels of every stream's first blocks without a failure."""
        parts = []
        for number, (key, pages) in enumerate(kept.items()):
            outputs, places = self._outputs[key], slice(None) if whole else self._places(*key)
            rows = np.concatenate(pages)
            room = _MOST_VALUES // (rows.shape[1] * outputs.shape[2]) + _N_GROUPS
            y = outputs[: min(len(rows), room), places]
            blocks = np.flatnonzero(~np.isnan(y[..., 0]).any(axis=1))
            labels = (number * _MOST_ROWS + blocks).repeat(y.shape[1])
            parts.append([*(v[blocks].reshape(-1, v.shape[2]) for v in (rows, y)), labels])
        return list(map(np.concatenate, zip(*parts, strict=True)))

    @property
    def has_draws(self) -> bool:
        return bool(self._pages) or any(stream in _OWN_ROWS for stream, _ in self._outputs)

    def sample(self, present: Callable[[Array], Any], surrogate: PointSurrogate | None) -> Sample:
        law = self.law
        own = [y[:, 0] for (stream, _), y in self._outputs.items() if stream in _OWN_ROWS]
        if own and isinstance(law, TableLaw):
            return own_rows(law, max(own, key=len))
        pages = {_POINTS: self._pages[_POINTS]} if surrogate else self._pages
        rows, y, units = self._gather(pages, whole=False)
        kept = np.argsort(units % _MOST_ROWS, kind="stable")[: _most_rows(law, y.shape[1])]
        rows, y, units = rows[kept], y[kept], units[kept]
        if isinstance(law, TableLaw) and not (law.independent or law.table.is_factorial):
            units = law.table.units[rows[:, 0].astype(int)]
        # Evenly spread points depend on each other, except between replicates.
        n_groups = N_REPLICATES if law.uses_uniforms else _N_GROUPS
        sample = Sample(present(rows), y, np.ones(len(y)), units, n_groups, law.independent)
        if surrogate:
            # What it leaves is too rough to gain from that.
            sample = replace(sample, surrogate=surrogate, n_groups=_N_GROUPS)
        # Runs that failed leave a sample of another law.
        failures = (np.isnan(outputs[..., 0]).any() for outputs in self._outputs.values())
        if isinstance(law, CopulaLaw) and law.correlation is not None and not any(failures):
            return replace(sample, copula=(law.to_scores(rows), law.correlation))
        if not any(self._whole.values()):
            return sample
        rows, y, units = self._gather({k: v for k, v in self._whole.items() if v}, whole=True)
        return replace(sample, blocks=Sample(present(rows), y, np.ones(len(y)), units, n_groups))
