"""Exact tables of E Var(Y | the other inputs), by bit mask, for kinds of model that allow one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import special, stats

from shapsens._typing import Array
from shapsens.games import dual

Rule = tuple[Array, Array]  # Nodes, and weights that sum to 1.
_FAR = 9.0  # No normal score lies past this, to double precision.


def legendre(low: float, high: float, n_nodes: int) -> Rule:
    """Return the Gauss rule of a uniform law."""
    nodes, weights = special.roots_sh_legendre(n_nodes)
    return low + (high - low) * nodes, weights


def hermite(n_nodes: int) -> Rule:
    """Return the Gauss rule of the standard normal law."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    return nodes, weights / weights.sum()


def on_grid(model: Callable[[Array], Array], nodes: Sequence[Array]) -> Array:
    """Return the model's outputs with one axis for each input."""
    grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
    parts = np.array_split(grid.reshape(-1, len(nodes)), 16)
    return np.concatenate([model(part) for part in parts]).reshape(grid.shape[:-1])


def grid_totals(outputs: Array, mass: Array) -> Array:
    """Return the table for a joint law that puts `mass` on the nodes of a grid."""
    sums = [(mass * (outputs - (mass * outputs).sum()), mass)]
    for axis in range(outputs.ndim):
        sums = [(y.sum(axis, keepdims=True), p.sum(axis, keepdims=True)) for y, p in sums] + sums
    closed = np.array([(y**2 / p).sum() for y, p in sums])
    return dual(closed - closed[0])


def quadrature_totals(model: Callable[[Array], Array], rules: Sequence[Rule]) -> Array:
    """Return the table for independent inputs, from one rule for each."""
    nodes, weights = zip(*rules, strict=True)
    return grid_totals(on_grid(model, nodes), reduce(np.multiply.outer, weights))


def exponential_totals(slopes: Array, cov: Array) -> Array:
    """Return the table of exp(slopes @ x) for centred Gaussian inputs."""
    shared = cov @ slopes
    masks = np.arange(2 ** len(slopes))[:, None] >> np.arange(len(slopes)) & 1 == 1
    explained = [shared[m] @ np.linalg.solve(cov[np.ix_(m, m)], shared[m]) for m in masks]
    return dual(np.exp(slopes @ shared) * np.expm1(explained))


@dataclass(frozen=True)
class Boxes:
    """A model that adds up the values of the boxes that a row lies in."""

    low: Array
    high: Array
    values: Array

    def __call__(self, X: Array) -> Array:
        boxes = zip(self.low, self.high, self.values, strict=True)
        return reduce(np.add, (v * ((low < X) & (high >= X)).all(1) for low, high, v in boxes))

    @classmethod
    def of_forest(cls, forest: Any) -> "Boxes":
        """Return the leaves of a fitted scikit-learn forest."""
        leaves = []
        everywhere = np.full(forest.n_features_in_, np.inf)
        for tree in (estimator.tree_ for estimator in forest.estimators_):
            pending = [(0, -everywhere, everywhere)]
            while pending:
                node, low, high = pending.pop()
                if tree.children_left[node] < 0:
                    leaves.append((low, high, tree.value[node].item() / len(forest.estimators_)))
                    continue
                split, at = np.arange(len(low)) == tree.feature[node], tree.threshold[node]
                pending.append((tree.children_left[node], low, np.where(split, at, high)))
                pending.append((tree.children_right[node], np.where(split, at, low), high))
        return cls(*map(np.array, zip(*leaves, strict=True)))

    def totals(self, correlations: Sequence[float]) -> Array:
        """Return the table for standard normals, with inputs 2k and 2k + 1 correlated.

        The closed index of a set is the covariance of two outputs that share it, a sum over
        pairs of boxes of a product over the independent pairs of inputs.
        """
        low, high = np.clip([self.low, self.high], -_FAR, _FAR)
        kernels = [
            _pair_kernels(low[:, 2 * k : 2 * k + 2], high[:, 2 * k : 2 * k + 2], rho)
            for k, rho in enumerate(correlations)
        ]
        moments = np.empty(4 ** len(kernels))
        for mask in range(len(moments)):
            both = reduce(np.multiply, (pair[mask >> 2 * k & 3] for k, pair in enumerate(kernels)))
            moments[mask] = self.values @ both @ self.values
        # Inputs that no box looks at must come out as exact zeros for the zero rule of PME.
        totals = dual(moments - moments[0])
        return np.where(totals < 1e-12 * totals[-1], 0, totals)


def _pair_kernels(low: Array, high: Array, rho: float) -> list[Array]:
    """Return P(one draw in box a, another in box b), sharing no input, either one, or both."""
    edges = [np.union1d([low[:, j], high[:, j]], np.linspace(-_FAR, _FAR, 73)) for j in (0, 1)]
    first, last = (np.array([edges[j].searchsorted(b[:, j]) for j in (0, 1)]) for b in (low, high))
    nodes, weights = legendre(0, 1, 8)
    one_shared: list[Array] = []
    for kept, other in [(1, 0), (0, 1)]:
        widths = np.diff(edges[kept])[:, None]
        z = (edges[kept][:-1, None] + widths * nodes).ravel()
        mass = (widths * weights).ravel() * stats.norm.pdf(z)
        below = special.ndtr((edges[other][:, None] - rho * z) / np.sqrt(1 - rho**2))
        inside = (low[:, kept, None] < z) & (z <= high[:, kept, None])
        chance = inside * (below[last[other]] - below[first[other]])
        one_shared.insert(0, (chance * mass) @ chance.T)

    strips = (below * mass).reshape(len(below), -1, len(nodes)).sum(axis=-1)
    cdf = np.pad(strips.cumsum(axis=1), [(0, 0), (1, 0)]).T
    start = np.maximum(first[:, :, None], first[:, None])
    stop = np.maximum(start, np.minimum(last[:, :, None], last[:, None]))
    overlap = cdf[*stop] - cdf[start[0], stop[1]] - cdf[stop[0], start[1]] + cdf[*start]
    return [np.outer(overlap.diagonal(), overlap.diagonal()), *one_shared, overlap]
