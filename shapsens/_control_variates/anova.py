"""The parts of a cross-fitted polynomial chaos of independent inputs, at a fit's single points."""

from dataclasses import dataclass, replace

import numpy as np

from shapsens._inference.scale import Scale
from shapsens._monte_carlo.streams import Stream
from shapsens._surrogates.polynomial_chaos import Expansion
from shapsens._typing import Array


def _main_effect(g: Expansion, column: int) -> Expansion:
    """E[g | the column]: a term that holds any other input has a mean of 0."""
    own = np.isin(g.factor_columns[g.terms], (-1, column)).all(axis=1)
    bases = {column: g.bases[column]} if column in g.bases else {}
    rows = np.flatnonzero(np.isin(g.factor_columns, (-1, column)))
    terms = np.searchsorted(rows, g.terms[own])
    return replace(g, bases=bases, terms=terms, coefficients=g.coefficients[own])


@dataclass(frozen=True)
class Anova:
    """A `PointSurrogate`."""

    points: Stream
    fits: list[Expansion]
    scale: Scale

    def __call__(self, numbers: Array, column: int | None) -> Array:
        uniforms = self.points.uniforms(0, int(numbers.max()) + 1)[numbers]
        fits = self.fits if column is None else [_main_effect(g, column) for g in self.fits]
        return self.scale.centre + self.scale.unit * np.array([g.predict(uniforms) for g in fits])
