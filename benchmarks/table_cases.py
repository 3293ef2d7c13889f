"""Further problems, for tables of data and for PME with many inputs."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, stats

from benchmarks.case import Case
from benchmarks.cases import CASES
from benchmarks.fits import truth
from shapsens import problems
from shapsens._typing import Array
from shapsens.samplers import Independent, MultivariateNormal


def _ishigami_with_unused() -> Case:
    small = CASES["ishigami"]()
    effects = (np.pad(truth(small, index), (0, 3)) for index in ("shapley", "pme"))
    sampler = Independent([stats.uniform(-np.pi, 2 * np.pi)] * 6)
    about = "Ishigami with three unused inputs"
    return Case(about, "formula", lambda X: small.model(X[:, :3]), sampler, *effects)


def _sum_of_blocks(parts: list[problems.Problem]) -> Case:
    """Add independent problems, scaled to unequal variances. Each keeps its own effects."""
    shares = np.arange(len(parts), 0, -1.0) ** 2
    shares /= shares.sum()
    scales = np.sqrt(shares / [part.variance for part in parts])
    cov = linalg.block_diag(*(part.sampler.cov for part in parts))
    edges = np.cumsum([len(part.sampler.cov) for part in parts])[:-1]

    def model(X: Array) -> Array:
        blocks = zip(scales, parts, np.split(X, edges, axis=1), strict=True)
        return np.sum([scale * part.model(block) for scale, part, block in blocks], axis=0)

    effects = (
        np.concatenate([s * getattr(part, name) for s, part in zip(shares, parts, strict=True)])
        for name in ("shapley_effects", "pme")
    )
    sampler = MultivariateNormal(np.zeros(len(cov)), cov)
    return Case("a sum of independent blocks", "formula", model, sampler, *effects)


def _linear_blocks(n_blocks: int) -> Case:
    coefficients = np.random.default_rng(0).normal(size=(n_blocks, 5))
    return _sum_of_blocks([problems.linear_gaussian(row) for row in coefficients])


def _nonlinear_blocks(n_pairs: int) -> Case:
    kinds = problems.linear_interaction, problems.correlated_ishigami
    return _sum_of_blocks([kind(rho) for rho in np.linspace(0.8, 0.4, n_pairs) for kind in kinds])


ROW_CASES: dict[str, Callable[[], Case]] = {
    "robot_arm": CASES["robot_arm"],
    "linear": CASES["linear"],
    "ishigami_unused": _ishigami_with_unused,
}
WIDE_CASES: dict[str, Callable[[], Case]] = {
    "linear_50": partial(_linear_blocks, 10),
    "nonlinear_36": partial(_nonlinear_blocks, 6),
}
