"""Greedy choice of an expansion's terms, by least squares."""

from itertools import combinations

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from shapsens._typing import Array
from shapsens.methods._expansion.expansion import multiply

MAX_ORDER = 6
_MAX_STEPS = 12
_N_PARENTS = 48
_ROUNDING = 1e-26


def _padded(terms: list[tuple[int, ...]]) -> Array:
    padded = [term + (0,) * (MAX_ORDER - len(term)) for term in terms]
    return np.array(padded, dtype=np.intp).reshape(-1, MAX_ORDER)


class Selection:
    """A growing and shrinking set of terms with its least-squares fit.

    Parameters
    ----------
    factors : (n_factors, n) values of the one-input functions; the first row is ones.
    columns : the input behind each factor.
    outputs : (n, n_outputs)
    weights : (n,)
    max_terms : the most terms to hold.
    min_novelty : the least variance that a new term must have on the sample, once the terms
        already held are taken out. A term that the sample barely sees would get a wild coefficient.
    """

    def __init__(
        self,
        factors: Array,
        columns: Array,
        outputs: Array,
        weights: Array,
        max_terms: int,
        min_novelty: float,
    ):
        self.factors, self.columns = factors, columns
        self.max_terms, self.min_novelty = max_terms, min_novelty
        self.n_effective = weights.sum()
        self.root = np.sqrt(weights / self.n_effective)
        self.target = outputs * self.root[:, None]
        self.coarse_factors = (factors * self.root).astype(np.float32)
        self.levels = np.arange(len(columns)) - np.searchsorted(columns, columns)
        # A term must earn what it costs to name it among its like: more inputs and rougher
        # functions have more rivals that fit by chance.
        self.factor_price = PRICE_LEVEL * np.log1p(self.levels)
        self.order_price = PRICE_ORDER * np.log(len(np.unique(columns)))
        self.terms: list[tuple[int, ...]] = [()]
        self.design = self.root[None].copy()
        self.gram = np.ones((1, 1))
        self._solve()
        self.total = self.error

    def _solve(self) -> None:
        self.inverse = cho_solve(cho_factor(self.gram), np.eye(len(self.gram)))
        self.coefficients = self.inverse @ (self.design @ self.target)
        self.residuals = self.target - self.design.T @ self.coefficients
        self.error = float(np.vdot(self.residuals, self.residuals))

    def _chance_gain(self, error: float, n_terms: int) -> float:
        """What a useless term takes off the error, allowing for the fit's own optimism."""
        unseen = error / max(1 - n_terms / len(self.root), 0.1) ** 2
        return max(unseen / self.n_effective, _ROUNDING * self.total)

    def _prices(self, terms: Array) -> Array:
        extra_inputs = ((terms > 0).sum(axis=1) - 1).clip(0)
        return PRICE + self.factor_price[terms].sum(axis=1) + self.order_price * extra_inputs

    def _parents(self, step: int) -> list[tuple[int, ...]]:
        """Terms whose products with one more factor are worth a look."""
        sizes = (self.coefficients**2).sum(axis=1)
        best = [self.terms[t] for t in np.argsort(-sizes)[:_N_PARENTS]]
        shorter = [part for term in best if term for part in combinations(term, len(term) - 1)]
        parents = list(dict.fromkeys([(), *best, *shorter]))[: 3 * _N_PARENTS // 2]
        if step % 4 == 0:
            # An interaction may come with no main effect to lead to it.
            first = np.flatnonzero(self.levels == 0)[1:].tolist()
            parents += [(f,) for f in first[: 4 * _N_PARENTS]]
            if len(first) <= 12:
                parents += [(f,) for f in np.flatnonzero(self.levels == 1).tolist()]
                parents += combinations(first, 2)
        return [parent for parent in dict.fromkeys(parents) if len(parent) < MAX_ORDER]

    def _shortlist(self, step: int) -> list[tuple[int, ...]]:
        parents = self._parents(step)
        padded = _padded(parents)
        products = multiply(self.factors, padded).astype(np.float32)
        residuals = self.residuals / np.sqrt(self.error)
        if residuals.shape[1] > 3:
            residuals = residuals @ np.linalg.eigh(residuals.T @ residuals)[1][:, -3:]
        gains = sum(
            ((products * residual) @ self.coarse_factors.T) ** 2
            for residual in residuals.T.astype(np.float32)
        )
        prices = self._prices(padded) + self.order_price * padded.any(axis=1)
        merit = gains / (prices[:, None] + self.factor_price)
        merit[(self.columns[padded][:, :, None] == self.columns).any(axis=1)] = 0
        merit[:, 0] = 0
        size = min(32 + len(self.terms), 128)
        best = np.argpartition(-merit.ravel(), min(2 * size, merit.size - 1))[: 2 * size]
        best = best[np.argsort(-merit.ravel()[best])]
        best = best[merit.ravel()[best] > 0]
        pairs = zip(*(part.tolist() for part in np.divmod(best, len(self.columns))), strict=True)
        held = set(self.terms)
        found = dict.fromkeys(tuple(sorted((*parents[p], factor))) for p, factor in pairs)
        return [term for term in found if term not in held][:size]

    def add(self, candidates: list[tuple[int, ...]], on_trial: bool = False) -> int:
        """Add the candidates that earn their price, best first; all of them if `on_trial`."""
        if not candidates:
            return 0
        candidates = sorted(candidates, key=len)
        padded = _padded(candidates)
        new = multiply(self.factors, padded)
        new *= self.root
        cross, inner = new @ self.design.T, new @ new.T
        novel = inner - cross @ self.inverse @ cross.T
        novelty, pull, prices = np.diag(novel).copy(), new @ self.residuals, self._prices(padded)
        steps = np.empty_like(novel)
        chosen: list[int] = []
        error = self.error
        while (count := len(chosen)) < min(len(candidates), self.max_terms - len(self.terms)):
            gains = (pull**2).sum(axis=1) / novelty.clip(self.min_novelty)
            merit = np.where(novelty > self.min_novelty, gains / prices, -1)
            best = int(merit.argmax())
            if merit[best] < (0 if on_trial else self._chance_gain(error, len(self.terms) + count)):
                break
            root = np.sqrt(novelty[best])
            steps[count] = (novel[best] - steps[:count, best] @ steps[:count]) / root
            pull -= steps[count][:, None] * (pull[best] / root)
            novelty -= steps[count] ** 2
            # The subtraction is only good to rounding.
            error = max(error - gains[best], 1e-13 * self.error)
            chosen.append(best)
        if chosen:
            self.terms += [candidates[c] for c in chosen]
            self.design = np.concatenate([self.design, new[chosen]])
            cross = cross[chosen]
            self.gram = np.block([[self.gram, cross.T], [cross, inner[np.ix_(chosen, chosen)]]])
            self._solve()
        return len(chosen)

    def prune(self) -> None:
        """Drop the terms that later ones have made needless, weakest first."""
        inverse, coefficients = self.inverse.copy(), self.coefficients.copy()
        prices = self._prices(_padded(self.terms)) * KEEP
        bar = self._chance_gain(self.error, len(self.terms))
        keep = np.ones(len(self.terms), dtype=bool)
        while True:
            losses = (coefficients**2).sum(axis=1) / np.where(keep, np.diag(inverse), 1)
            merit = np.where(keep, losses / prices, np.inf)
            merit[0] = np.inf
            worst = int(merit.argmin())
            if merit[worst] >= bar:
                break
            step = inverse[worst] / inverse[worst, worst]
            coefficients -= step[:, None] * coefficients[worst]
            inverse -= step[:, None] * inverse[worst]
            keep[worst] = False
        if not keep.all():
            self.terms = [term for term, kept in zip(self.terms, keep, strict=True) if kept]
            self.design, self.gram = self.design[keep], self.gram[np.ix_(keep, keep)]
            self._solve()

    @property
    def is_exact(self) -> bool:
        return self.error <= _ROUNDING * self.total

    def grow(self, n_steps: int = _MAX_STEPS) -> None:
        for step in range(n_steps):
            before = self.error
            if self.is_exact or not self.add(self._shortlist(step)):
                break
            self.prune()
            if step and self.error > STALL * before:
                break
        self.prune()

    @property
    def padded_terms(self) -> Array:
        return _padded(self.terms)


PRICE, PRICE_LEVEL, PRICE_ORDER, KEEP, STALL = 2.0, 1.0, 2.0, 0.8, 0.9
