"""The control variate for independent players, where g = Σ c_t ψ_t is a polynomial chaos.

The ψ_t are orthonormal. So with r = f - g, term t is worth c_t² + 2 c_t E[ψ_t r], exactly due to
the players in it (Sudret 2008 without the correction). That leaves the variance of r. Every run
shows how large it is, but only the blocks show whose it is. Coefficients have the shape
(terms, outputs), and `y` (blocks, outputs, rows of a block).
"""

from dataclasses import replace

import numpy as np

from shapsens._control_variates.base import TRAINING_ROWS, ControlVariate, Correction
from shapsens._inference.jackknife import (
    GroupMeans,
    Statistics,
    combine,
    group_sums,
    jackknife_variance,
)
from shapsens._monte_carlo.layouts import Blocks, Layout
from shapsens._monte_carlo.observed import Evidence, Observed
from shapsens._monte_carlo.random_numbers import N_REPLICATES
from shapsens._monte_carlo.streams import Stream
from shapsens._surrogates.polynomial_chaos import Expansion
from shapsens._typing import Array
from shapsens.samplers._law import swap

# Factors are evaluated in chunks that fit in the processor's cache.
_FACTOR_VALUES = 2**19
# The counts at which a correction may be damped by half, and the least mean of r² at which damping
# gains anything. Tuned on the benchmark and on three models that cannot be learnt.
_HALF_TRUSTED_BLOCKS, _HALF_TRUSTED_POINTS, _WORTH_DAMPING = 24, 400, 1e-4
# A smaller mean of r² earns the guess no further trust. Damping leaves this much of a correction's
# variance. Tuned likewise.
_LEARNT, _LEAST_VARIANCE = 0.06, 0.3
# Beside the noise of n blocks, a wrong guess for one of p players has a variance in proportion to
# n / p. This is the factor for a model that g has learnt. Tuned on the benchmark.
_WRONG_GUESS = 1 / 80
# If about this many runs hold all of r², two degrees of freedom go. Tuned on the benchmark.
_FEW_RUNS = 20
# So many blocks miss no step that the points could show, and fewer points show none.
_ENOUGH_BLOCKS, _LEAST_POINTS = 64, 100
# Squared z-scores: of 3, and of a chance of one in a million.
_FAIR_EVIDENCE, _CLEAR_EVIDENCE = 9, 22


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


class Residuals:
    """Sums over all the runs, by group, of what each group's own expansion leaves."""

    def __init__(self, observed: list[Observed], fits: list[Expansion], n_groups: int, guess: bool):
        n_outputs, players = observed[0].outputs.shape[2], observed[0].stream.law.players.of_column
        self.fitted = fitted = [fits[group % len(fits)] for group in range(n_groups)]
        self.weights = np.zeros(n_groups)
        self.products = [np.zeros_like(expansion.coefficients) for expansion in fitted]
        self.squares = np.zeros((n_groups, n_outputs))
        self.fourth_powers = np.zeros(n_outputs)
        self.blocks = GroupMeans(n_groups)
        self.block_variances = np.zeros((n_groups, n_outputs))
        self.mean_squares = np.array([self._add(part) for part in observed if len(part.outputs)])
        self.guesses = {
            group: (fitted[group].supports(players), _guess(fitted[group]) * guess)
            for group in np.flatnonzero(self.weights)
        }
        has_guess = np.all([parts.any(axis=0) for _, parts in self.guesses.values()], axis=0)
        self.damp = has_guess & (self.mean_squares.mean(axis=0) > _WORTH_DAMPING)

    def _add(self, observed: Observed) -> Array:
        """Take in a stream's runs, and return their mean of r²."""
        stream, n_groups, squares = observed.stream, len(self.fitted), GroupMeans(1)
        # A block holds two values of each input, so it weighs as much as two points.
        weight = min(1, 2 / stream.size)
        for blocks, y in observed:
            left, groups = np.empty(y.shape), blocks.index % n_groups
            for group in np.unique(groups):
                own = np.flatnonzero(groups == group)
                left[own], products = residuals(stream, blocks[own], y[own], self.fitted[group])
                self.products[group] += weight * products
                self.weights[group] += weight * len(own) * stream.size
            square = (left**2).mean(axis=2)
            squares.add({"r": square}, 0 * groups)
            self.squares += weight * stream.size * group_sums(square, groups, n_groups)
            self.fourth_powers += ((weight * stream.size * square) ** 2).sum(axis=0)
            if stream.size > 1:
                self.blocks.add(stream.layout.measure(blocks, left), groups)
                # The last row of a block shares nothing with its first.
                variances = (left[..., 0] - left[..., -1]) ** 2 / 2
                self.block_variances += group_sums(variances, groups, n_groups)
        return squares.resampled()["r"][0]

    def shares(self, layout: Layout) -> Statistics:
        """The resampled statistics of `layout`, with the variance of r shared out by the guess."""
        modelled, crossed = GroupMeans(len(self.fitted)), GroupMeans(len(self.fitted))
        for group, (supports, guess) in self.guesses.items():
            c, weight = self.fitted[group].coefficients, self.weights[group]
            for sums, worth in (
                (modelled, c**2 + guess * self.squares[group] / weight),
                (crossed, 2 * c * self.products[group] / weight),
            ):
                sums.add(layout.exact(supports, worth.T[None]), np.array([group]), weight)
        correction = _damped(crossed, _HALF_TRUSTED_POINTS, _LEAST_VARIANCE, self.damp)
        return combine(modelled.resampled(), correction)

    @property
    def dof(self) -> float:
        """The fewer runs hold most of r², the more skewed the groups, and the less they tell.

        That is so only if r² at those runs is near the output's variance. A smaller r enters mostly
        through g r, which has either sign.
        """
        total = self.squares.sum(axis=0).clip(1e-150)
        size = self.fourth_powers / total
        skewed = np.minimum(_FEW_RUNS * size / total, 1) * np.minimum(size, 1)
        return N_REPLICATES - 1 - 2 * skewed.max()


def _guess(expansion: Expansion) -> Array:
    """The part of each output's residual variance that is expected to fall like each term."""
    varying = expansion.uncertainties * expansion.terms.any(axis=1)
    parts = varying[:, None] * (expansion.coefficients != 0)
    return parts / parts.sum(axis=0).clip(1e-300)


def _damped(
    correction: GroupMeans, half_trusted: Array | float, least: Array | float, allowed: Array
) -> Statistics:
    """Shrink a correction that rests on few runs, as far as their noise could explain it.

    `allowed` marks the outputs for which to do so. The variance shrinks too, as a posterior's
    would, but only to the part `least`: g may be wrong in ways that few runs do not show.
    """
    count, statistics = correction.counts.sum(), correction.resampled()
    # One factor for all the statistics keeps the identities between them.
    telling = next(
        statistics[name] for name in ("shapley", "total", "totals") if name in statistics
    )
    noise, size = jackknife_variance(telling).sum(axis=1), (telling[0] ** 2).sum(axis=1)
    by_count = allowed / (1 + (count / half_trusted) ** 2)
    dampings = np.minimum(by_count, (1 + 4 / count) * noise / size.clip(1e-300))
    result = {}
    for name, values in statistics.items():
        damping = dampings.reshape(-1, *[1] * (values.ndim - 2))
        spread = np.sqrt(np.maximum(1 - dampings, least)).reshape(damping.shape) * (
            values - values[0]
        )
        result[name] = (1 - damping) * values[0] + spread
    return result


class Orthogonal(ControlVariate):
    """g sees each input's uniform."""

    # On a handful of runs r² is inflated by a few wild predictions, which damping takes care of.
    normal, break_even = False, 2

    def spared(self, n: int, size: int) -> int:
        # While the surrogate is still short of runs to learn from, they are worth more to it.
        return max(n // 2, min(3 * n // 4, n - N_REPLICATES, 2 * TRAINING_ROWS // size))

    def coordinates(self, stream: Stream, blocks: Blocks) -> Array:
        randomness, masks = stream.inputs(blocks)
        return swap(randomness.base, randomness.fresh, masks) if masks.size else blocks.base

    def correct(
        self, observed: list[Observed], plain: list[Statistics], fits: list[Expansion], noise: Array
    ) -> Correction:
        """Correct one stream of blocks, with the help of one of points.

        The variance of r is first shared out by a guess, and the blocks add how far that is off. A
        noisy model gets no guess: most of its r belongs to no player.
        """
        left = Residuals(observed, fits, len(noise) - 1, guess=not noise.any())
        stream = observed[0].stream
        for group, (supports, guess) in left.guesses.items():
            expected = stream.layout.exact(supports, (guess * left.block_variances[group]).T)
            for name, values in expected.items():
                left.blocks.sums[name][group] -= values
        # The better g has learnt the model, the better it guesses whose r is.
        unlearnt = left.mean_squares.mean(axis=0).clip(_LEARNT, 1)
        wrong = _WRONG_GUESS * left.blocks.counts.sum() / stream.layout.n_players
        least = np.maximum(unlearnt, wrong).clip(max=_LEAST_VARIANCE)
        missed = _damped(left.blocks, _HALF_TRUSTED_BLOCKS / unlearnt, least, left.damp)
        corrected = combine(left.shares(stream.layout), missed)
        return Correction([corrected], left.mean_squares, left.dof)

    def revised(self, observed: list[Observed], seen: Evidence) -> Evidence:
        """A few blocks easily miss a step that the many single points show beyond doubt.

        The terms that hold an unused player cannot predict held-out runs.
        """
        points, inert = observed[-1:], seen.inert
        few_blocks = seen.n_varied.min() < _ENOUGH_BLOCKS
        if not (few_blocks and inert.any() and len(points[0].outputs) >= _LEAST_POINTS):
            return seen
        fits = self.cross_fit(points, np.zeros_like(inert), small_terms=False)
        runs, replicates = self.training_runs(points, 2 * TRAINING_ROWS)
        sums, squares, at_stake = np.zeros((3, *inert.shape))
        for fold, expansion in enumerate(fits):
            own = replicates % len(fits) == fold
            products = expansion.products(runs.points[own]).T
            left = runs.outputs[own] - products @ expansion.coefficients
            supports = expansion.supports(self.law.players.of_column)
            for output, coefficients in enumerate(expansion.coefficients.T):
                parts = products @ (supports * coefficients[:, None])
                left_without = left[:, output, None] + parts
                agreement = parts * left_without
                at_stake[output] += (left_without**2).sum(axis=0)
                sums[output] += agreement.sum(axis=0)
                squares[output] += (agreement**2).sum(axis=0)
        # Evidence cannot exceed the number of runs that show a step, so a large effect needs less.
        needed = _CLEAR_EVIDENCE + 2 * np.log(inert.sum())
        is_clear = sums > np.sqrt(np.where(sums > at_stake / 2, _FAIR_EVIDENCE, needed) * squares)
        # A fit that is exact but for rounding may hold any term at that level.
        return replace(seen, moved=seen.moved + (is_clear & (sums > 1e-6 * len(replicates))))
