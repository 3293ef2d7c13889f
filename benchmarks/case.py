"""A benchmark problem and its true answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shapsens._typing import Array
from shapsens.games import proportional_values, shapley_values
from shapsens.problems import Problem
from shapsens.samplers import Independent


@dataclass(frozen=True)
class Case:
    """A model, the law of its inputs, and true shares of variance (None where unknown)."""

    about: str
    truth_from: str
    model: Any
    sampler: Any
    shapley: Array
    pme: Array | None
    first_order: Array | None = None
    total_order: Array | None = None

    @classmethod
    def of_problem(cls, about: str, problem: Problem, truth_from: str = "formula") -> "Case":
        """Wrap one of `shapsens.problems`."""
        assert problem.shapley_effects is not None
        answers = problem.shapley_effects, problem.pme, problem.first_order, problem.total_order
        return cls(about, truth_from, problem.model, problem.sampler, *answers)

    @classmethod
    def of_table(
        cls, about: str, truth_from: str, model: Any, sampler: Any, totals: Array
    ) -> "Case":
        """Derive the answers from E Var(Y | the other inputs) for every set of inputs."""
        table = totals / totals[-1]
        alone = 1 << np.arange(len(table).bit_length() - 1)
        effects = shapley_values(table), proportional_values(table)
        return cls(
            about, truth_from, model, sampler, *effects, 1 - table[::-1][alone], table[alone]
        )

    @property
    def d(self) -> int:
        """The number of inputs."""
        return len(self.shapley)

    @property
    def independent(self) -> bool:
        """Whether the inputs are independent."""
        return isinstance(self.sampler, Independent)

    @property
    def marginals(self) -> Sequence[Any]:
        """The SciPy distributions of independent inputs."""
        marginals = self.sampler.marginals
        return list(marginals.values()) if isinstance(marginals, dict) else marginals

    def predict(self, X: Array) -> Array:
        """Run the model, be it a function or a fitted regressor."""
        return getattr(self.model, "predict", self.model)(X)

    def table(self, n_rows: int, seed: int) -> tuple[Array, Array]:
        """Draw fresh rows and their outputs, from a stream that no fit with `seed` uses."""
        X = np.asarray(self.sampler.sample(n_rows, np.random.default_rng([seed, n_rows])), float)
        return X, self.predict(X)
