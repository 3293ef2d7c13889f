"""The form in which an input's main effect, E[Y | the input], is handed on."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from shapsens._inference.errors import Estimate
from shapsens._inference.scale import Scale
from shapsens._typing import Array

AS_IT_IS = Scale(np.zeros(1), np.ones(1), np.zeros(1, dtype=bool))

PointSurrogate: TypeAlias = Callable[[Array, int | None], Array]
"""Each fold's surrogate at the single points of those numbers, as (folds, points, outputs); or, for
a column, its exact main effect. Point i was not used to fit fold i % folds."""


class Curve(NamedTuple):
    """A main effect at k values of its input, in rising order and with any missing value last."""

    rows: Array
    """Of shape (k, columns), in the law's form. Only the input's own column is read."""

    mean: Estimate
    """Of shape (outputs, k), in the units of `scale`."""

    trend: Estimate
    """Of shape (outputs,): a contrast that is 0 for a flat curve and positive for a rising one."""

    scale: Scale = AS_IT_IS
