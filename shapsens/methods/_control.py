"""How a surrogate g corrects the estimates for the model f."""

from dataclasses import replace

import numpy as np

from shapsens._typing import Array
from shapsens.methods._expansion import Expansion
from shapsens.methods._layouts import Blocks
from shapsens.methods._observed import Observed
from shapsens.methods._streams import Stream
from shapsens.methods._tally import Statistics, Tally, combine
from shapsens.samplers._scores import Scores

_FACTOR_VALUES = 2**19
_SURROGATE_RUNS = 2**20
_MOST_RATIO = 256
_N_BOOTSTRAPS = 24


def _folds(blocks: Blocks, expansions: list[Expansion]) -> list[tuple[Expansion, Array]]:
    """Each expansion with the positions of the blocks that it was not fitted on."""
    folds = blocks.index % len(expansions)
    return [(g, np.flatnonzero(folds == k)) for k, g in enumerate(expansions) if (folds == k).any()]


def residuals(
    stream: Stream, blocks: Blocks, y: Array, expansion: Expansion
) -> tuple[Array, Array]:
    """f - g on blocks of independent players, like `y`, and the sum of ψ_t (f - g) over them."""
    players = np.append(stream.law.players.of_column, 0)[expansion.factor_columns]
    result, sums = np.empty(y.shape), np.zeros_like(expansion.coefficients)
    step = max(1, _FACTOR_VALUES // (len(players) * stream.size))
    for start in range(0, len(blocks), step):
        chunk = slice(start, start + step)
        part = blocks[chunk]
        factors = expansion.factors(part.base[:, 0])
        if stream.size > 1:
            # A block holds only two values of each input.
            masks = np.pad(stream.layout.masks(part), [(0, 0), (1, 0), (0, 0)])
            fresh = expansion.factors(part.fresh[:, 0, 0])
            factors = np.where(
                np.moveaxis(masks, 2, 0)[players], fresh[..., None], factors[..., None]
            )
        outputs = y[chunk].transpose(0, 2, 1).reshape(-1, y.shape[1])
        left, part_sums = expansion.residuals(factors.reshape(len(players), -1), outputs)
        result[chunk] = left.reshape(len(part), stream.size, -1).transpose(0, 2, 1)
        sums += part_sums
    return result, sums


def correct_exactly(
    observed: list[Observed], expansions: list[Expansion], n_groups: int
) -> tuple[list[Statistics], Array]:
    """Statistics for independent players, and the mean of r² in each stream that has runs.

    With r = f - g, each term of g is worth c² + 2 c E[ψ r], exactly due to the players in it.
    Every run helps to estimate E[ψ r]. The blocks add their own estimate for r alone.
    """
    fitted = [expansions[replicate % len(expansions)] for replicate in range(n_groups)]
    sums = [np.zeros_like(expansion.coefficients) for expansion in fitted]
    weights = np.zeros(n_groups)
    tallies = [Tally(n_groups) for _ in observed]
    squares = [Tally(1) for _ in observed]
    for part, tally, square in zip(observed, tallies, squares, strict=True):
        stream = part.stream
        # A block holds two values of each input, so it weighs as much as two points.
        weight = min(1, 2 / stream.size)
        for blocks, y in part:
            left, replicates = np.empty(y.shape), blocks.index % n_groups
            for replicate in np.unique(replicates):
                own = np.flatnonzero(replicates == replicate)
                left[own], own_sums = residuals(stream, blocks[own], y[own], fitted[replicate])
                sums[replicate] += weight * own_sums
                weights[replicate] += weight * len(own) * stream.size
            square.add({"r": (left**2).mean(axis=2)}, 0 * replicates)
            tally.add(stream.layout.measure(blocks, left), replicates)
    players = observed[0].stream.law.players.of_column
    parts = []
    for part, tally in zip(observed[:-1], tallies, strict=False):
        modelled = Tally(n_groups)
        for replicate in np.flatnonzero(weights):
            c, supports = fitted[replicate].coefficients, fitted[replicate].supports(players)
            worth = c**2 + 2 * c * sums[replicate] / weights[replicate]
            exact = part.stream.layout.exact(supports, worth.T[None])
            modelled.add(exact, np.array([replicate]), weights[replicate])
        parts.append(combine(tally.resampled(), modelled.resampled()))
    return parts, np.array([square.resampled()["r"][0] for square in squares if square.sums])


def _surrogate_outputs(
    stream: Stream, blocks: Blocks, scores: Scores, expansions: list[Expansion]
) -> Array:
    n_outputs = expansions[0].coefficients.shape[1]
    y = np.empty((len(blocks), n_outputs, stream.size))
    points = scores.redraw(*stream.inputs(blocks))
    for expansion, own in _folds(blocks, expansions):
        flat = expansion.predict(points[own].reshape(-1, stream.d))
        y[own] = flat.reshape(len(own), stream.size, n_outputs).transpose(0, 2, 1)
    return y


def correct_by_difference(
    observed: list[Observed], plain: list[Statistics], expansions: list[Expansion], n_groups: int
) -> tuple[list[Statistics], Array]:
    """Statistics for correlated scores, and the mean of (f - g)² over the blocks, as one row.

    The estimate for f, less that for g on the same blocks, plus that for g on many more.
    """
    law = observed[0].stream.law
    assert law.correlation is not None
    scores = Scores(law.correlation)
    left = np.mean([expansion.unexplained for expansion in expansions])
    n_runs = sum(part.outputs[..., 0].size for part in observed[:-1])
    # Past the first bound, the residual's noise outweighs that of the added blocks.
    ratio = min(4 / max(float(left), 1e-9), _MOST_RATIO, max(_SURROGATE_RUNS / n_runs, 4))
    parts = []
    misses = Tally(1)
    for part, statistics in zip(observed[:-1], plain, strict=False):
        stream, same, more = part.stream, Tally(n_groups), Tally(n_groups)
        for blocks, outputs in part:
            y = _surrogate_outputs(stream, blocks, scores, expansions)
            misses.add({"square": ((outputs - y) ** 2).mean(axis=2)}, 0 * blocks.index)
            same.add(stream.layout.measure(blocks, y), blocks.index % n_groups)
        others = replace(stream, key=f"{stream.name}.surrogate")
        for blocks in others.walk(2 ** round(np.log2(ratio * len(part.outputs)))):
            y = _surrogate_outputs(others, blocks, scores, expansions)
            more.add(stream.layout.measure(blocks, y), blocks.index % n_groups)
        parts.append(combine(combine(statistics, same.resampled(), -1), more.resampled()))
    return parts, misses.resampled()["square"][:1]


def marginal_luck(
    observed: list[Observed], parts: list[Statistics], expansion: Expansion
) -> list[Statistics]:
    """`parts`, resampled over the table that gave the marginals, by bootstrapping it under g."""
    law = observed[0].stream.law
    luck = []
    for part, statistics in zip(observed, parts, strict=True):
        stream = replace(part.stream, key=f"{part.stream.name}.luck")
        blocks = stream.blocks(0, int(np.clip(2**14 // stream.size, 64, 1024)))
        blank = np.zeros((len(blocks), part.outputs.shape[2], stream.size))
        tally = Tally(_N_BOOTSTRAPS)
        for k in range(_N_BOOTSTRAPS):
            move = law.bootstrap(stream.draws.rng(stream.key, 3, k))
            moved = replace(blocks, base=move(blocks.base), fresh=move(blocks.fresh))
            y = -residuals(stream, moved, blank, expansion)[0]
            tally.add(
                stream.layout.measure(moved, y - y.mean(axis=(0, 2), keepdims=True)),
                np.full(len(blocks), k),
            )
        # The jackknife of a mean of bootstraps sees the spread of the mean, not of one of them.
        luck.append(
            {
                name: statistics[name][0] + (values - values[0]) * np.sqrt(_N_BOOTSTRAPS)
                for name, values in tally.resampled().items()
            }
        )
    return luck
