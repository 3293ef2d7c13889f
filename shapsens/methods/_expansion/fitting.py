"""Fitting an expansion to model runs."""

from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from shapsens._typing import Array
from shapsens.methods._expansion.basis import MAX_POWER, Basis, smooth_basis, stepped_basis
from shapsens.methods._expansion.expansion import Expansion, multiply
from shapsens.methods._expansion.selection import Runs, Selection, Term, padded
from shapsens.methods._expansion.tails import without_false_powers, without_idle_powers
from shapsens.samplers._law import Shape

_MAX_FACTORS = 1200
_MAX_DEGREE = 40
_MAIN_EFFECT_WEIGHT = 30
_FIRST_STEPS, _LATER_STEPS, _MOST_ROTATIONS = 4, 6, 2
_LEAST_RUNS_PER_VALUE = 12


def _select(
    runs: Runs, bases: dict[int, Basis], normal: bool, known: list[Term], steps: int
) -> Selection:
    selection = Selection(runs, bases, normal)
    # Many equal effects hide each other, so they are tried together.
    if len(runs.points) > 1.7 * len(bases):
        selection.add([(factor,) for factor in selection.first_factors], on_trial=True)
    selection.add(known)
    selection.grow(steps)
    return selection


def _starting_basis(shape: Shape, size: int, n_runs: float) -> Basis:
    if shape.steps is not None:
        return stepped_basis(shape.steps, _LEAST_RUNS_PER_VALUE / n_runs)
    return smooth_basis(0 if shape.bounded else MAX_POWER, size)


def _leading_directions(selection: Selection) -> dict[int, Array]:
    """For each input in an interaction, the one function of it that its terms use most.

    Models often repeat an input's main effect inside its interactions, as any product does. With
    that function in the basis, an interaction takes one term in place of dozens.
    """
    terms, coefficients = padded(selection.terms), selection.fit.coefficients
    owners, alone = selection.columns[terms], terms[:, 1] == 0
    weighted = coefficients * np.where(alone, _MAIN_EFFECT_WEIGHT, 1)[:, None]
    directions = {}
    for column in sorted(set(owners[~alone].flat) - {-1}):
        rows, slots = np.nonzero(owners == column)
        partners = [
            tuple(f for f in selection.terms[t] if f != terms[t, s])
            for t, s in zip(rows, slots, strict=True)
        ]
        contexts = {partner: k for k, partner in enumerate(dict.fromkeys(partners))}
        uses = np.zeros((len(selection.bases[column]), len(contexts), coefficients.shape[1]))
        uses[selection.levels[terms[rows, slots]], [contexts[p] for p in partners]] = weighted[rows]
        flat = uses.reshape(len(uses), -1)
        directions[column] = np.linalg.eigh(flat @ flat.T)[1][:, -1] * flat.any(axis=1)
    return directions


def _rotated(selection: Selection, runs: Runs, normal: bool) -> Selection:
    directions = _leading_directions(selection)
    bases = {
        j: b.led_by(directions[j]) if j in directions else b for j, b in selection.bases.items()
    }
    turned = np.isin(selection.columns, list(directions))
    successor = (np.arange(len(turned)) - turned * selection.levels).tolist()
    known = {tuple(successor[factor] for factor in term) for term in selection.terms if term}
    return _select(runs, bases, normal, sorted(known), _LATER_STEPS)


def _finished(selection: Selection, runs: Runs, used: Array, normal: bool) -> Expansion:
    """The selection with only the functions that it uses, solved again in double precision."""
    order = np.argsort([len(term) for term in selection.terms], kind="stable")
    factors, terms = np.unique(padded(selection.terms)[order], return_inverse=True)
    terms, owners = terms.reshape(len(order), -1), selection.columns[factors]
    bases = {
        j: selection.bases[j].select(selection.levels[factors[owners == j]])
        for j in np.unique(owners[1:]).tolist()
    }
    expansion = Expansion(
        bases,
        terms,
        selection.fit.coefficients[order],
        normal,
        selection.error / max(selection.fit.total, 1e-300),
    )
    if selection.is_good_enough:
        products = multiply(expansion.factors(runs.points), terms)
        left = (runs.outputs - products.T @ expansion.coefficients) * selection.root[:, None] ** 2
        expansion.coefficients[:] += selection.fit.inverse[np.ix_(order, order)] @ (products @ left)
    unused = np.vstack([~used.T, np.zeros(len(used), dtype=bool)])
    expansion.coefficients[unused[owners[terms]].any(axis=1)] = 0
    return expansion


def _fit(runs: Runs, shapes: list[Shape], used: Array, normal: bool) -> Expansion:
    columns = np.flatnonzero(used.any(axis=0)).tolist()
    size = min(1.3 * np.sqrt(runs.weights.sum()), _MAX_DEGREE, _MAX_FACTORS / max(len(columns), 1))
    bases = {j: _starting_basis(shapes[j], max(int(size), 2), runs.weights.sum()) for j in columns}
    bases = {j: basis for j, basis in bases.items() if len(basis)}
    best = _select(runs, bases, normal, [], _FIRST_STEPS)
    if changed := without_false_powers(best, runs, normal):
        best = _select(runs, best.bases | changed, normal, [], _FIRST_STEPS)
    if not best.is_good_enough and (changed := without_idle_powers(best, runs, normal)):
        rival = _select(runs, best.bases | changed, normal, [], _FIRST_STEPS)
        # The runs do not show what tame tails save, so they may fit somewhat worse.
        best = rival if rival.error < 1.5 * best.error else best
    for _ in range(_MOST_ROTATIONS):
        if best.is_good_enough:
            break
        before, rival = best.error, _rotated(best, runs, normal)
        best = rival if rival.error < before else best
        if best.error > before / 2:
            break
    return _finished(best, runs, used, normal)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def fit_expansion(runs: Runs, shapes: list[Shape], used: Array, normal: bool) -> Expansion:
    """Fit an expansion in which each output involves only the columns marked in `used`.

    `normal` says that the points are correlated normal scores, not independent uniforms.
    """
    # The matrices are small: on several threads, NumPy's and SciPy's pools only hold each other up.
    with _thread_pools().limit(limits=1, user_api="blas"):
        return _fit(runs, shapes, used, normal)
