"""Fitting an expansion to model runs."""

from typing import NamedTuple

import numpy as np

from shapsens._typing import Array
from shapsens.methods._expansion.basis import Basis, standard_basis
from shapsens.methods._expansion.expansion import Expansion, columns_of, factors_at
from shapsens.methods._expansion.selection import Selection
from shapsens.samplers._law import Shape

_MAX_TERMS = 400
_MAX_FACTORS = 1200
_MAX_DEGREE = 40
_N_ROTATIONS = 2
_MAIN_EFFECT_WEIGHT = 30


class Runs(NamedTuple):
    """Points (n, d), standardised outputs (n, n_outputs) and weights (n,)."""

    points: Array
    outputs: Array
    weights: Array


def _leading_directions(fit: Selection) -> dict[int, Array]:
    """For each input in an interaction, the one function of it that its terms use most.

    Models often repeat an input's main effect inside its interactions, as any product does. With
    that function in the basis, an interaction takes one term in place of dozens.
    """
    uses: dict[int, dict[tuple[int, ...], Array]] = {}
    for term, coefficients in zip(fit.terms, fit.coefficients, strict=True):
        for factor in term:
            column = int(fit.columns[factor])
            partners = tuple(other for other in term if other != factor)
            blank = np.zeros(((fit.columns == column).sum(), len(coefficients)))
            use = uses.setdefault(column, {}).setdefault(partners, blank)
            use[fit.levels[factor]] = coefficients * (1 if partners else _MAIN_EFFECT_WEIGHT)
    directions = {}
    for column, by_partners in uses.items():
        if any(by_partners):
            stacked = np.hstack(list(by_partners.values()))
            leading = np.linalg.eigh(stacked @ stacked.T)[1][:, -1]
            directions[column] = leading * stacked.any(axis=1)
    return directions


def _compact(fit: Selection, bases: dict[int, Basis], used: Array, normal: bool) -> Expansion:
    """The fit as an expansion that holds only the functions that it uses."""
    terms = fit.padded_terms
    order = np.argsort((terms > 0).sum(axis=1), kind="stable")
    terms, coefficients = terms[order], fit.coefficients[order]
    involves_unused = np.vstack([~used.T, np.zeros(len(used), dtype=bool)])[fit.columns[terms]]
    coefficients[involves_unused.any(axis=1)] = 0
    factors, renumbered = np.unique(terms, return_inverse=True)
    owners = fit.columns[factors]
    kept = {
        int(j): bases[j].select(fit.levels[factors[owners == j]]) for j in np.unique(owners[1:])
    }
    centred = fit.target - fit.root[:, None] * (fit.root @ fit.target)
    unexplained = (fit.residuals**2).sum(axis=0) / (centred**2).sum(axis=0).clip(1e-300)
    return Expansion(kept, renumbered.reshape(terms.shape), coefficients, normal, unexplained)


def fit_expansion(runs: Runs, shapes: list[Shape], used: Array, normal: bool) -> Expansion:
    """Fit an expansion in which each output involves only the columns marked in `used`.

    `normal` says that the points are correlated normal scores, not independent uniforms.
    """
    n = len(runs.points)
    columns = np.flatnonzero(used.any(axis=0)).tolist()
    size = min(DEG * np.sqrt(runs.weights.sum()), _MAX_DEGREE, _MAX_FACTORS / max(len(columns), 1))
    bases = {j: standard_basis(shapes[j], max(int(size), 2)) for j in columns}
    bases = {j: basis for j, basis in bases.items() if len(basis)}

    def select(bases: dict[int, Basis], interactions: list[tuple[int, ...]], n_steps) -> Selection:
        fit = Selection(
            factors_at(bases, runs.points, normal),
            columns_of(bases),
            runs.outputs,
            runs.weights,
            max_terms=min(int(n * 0.6), _MAX_TERMS + len(bases)),
            min_novelty=1e-3 if normal else NOVEL,
        )
        # Many equal effects hide each other, so they are tried together.
        if n > 1.7 * len(bases):
            fit.add([(int(f),) for f in np.flatnonzero(fit.levels == 0)[1:]], on_trial=True)
        fit.add(interactions)
        fit.grow(n_steps)
        return fit

    best = fit = select(bases, [], FIRST)
    best_bases = bases
    for _ in range(_N_ROTATIONS):
        directions = _leading_directions(fit)
        if fit.is_exact:
            break
        bases = {j: b.led_by(directions[j]) if j in directions else b for j, b in bases.items()}
        leading = np.arange(len(fit.levels)) - fit.levels
        interactions = {tuple(leading[list(term)].tolist()) for term in fit.terms if len(term) > 1}
        singles = [t for t in fit.terms if len(t) == 1 and fit.columns[t[0]] not in directions]
        before = fit.error
        fit = select(bases, sorted(interactions) + singles, 12)
        if (
            fit.error / (1 - 2 * len(fit.terms) / (n + n)) ** 2
            <= 1.5 * best.error / (1 - len(best.terms) / n) ** 2
        ):
            best, best_bases = fit, bases
        if fit.error > 0.7 * before:
            break
    return _compact(best, best_bases, used, normal)


DEG, NOVEL, FIRST = 1.0, 0.1, 4
