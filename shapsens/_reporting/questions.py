"""What a fitted estimator answers beyond its shares: which way, and which is ahead."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from shapsens._reporting.facts import FitFacts
from shapsens._typing import Array


class Questions:
    """All of it is worked out when first asked for, from the runs that the fit made."""

    input_names_: list[str]
    output_names_: list[str] | None
    _facts: FitFacts

    def _fitted(self) -> FitFacts:
        check_is_fitted(self)
        return self._facts

    def _shaped(self, values: Array) -> Any:
        return values.copy() if self.output_names_ is not None else values[0].copy()

    def _player(self, input: Any) -> int:
        names = self.input_names_
        if isinstance(input, str) and input in names:
            return names.index(input)
        if (
            isinstance(input, int | np.integer)
            and type(input) is not bool
            and 0 <= input < len(names)
        ):
            return int(input)
        raise ValueError(
            f"Unknown input {input!r}. Use a name from {names}, or a position from 0 to "
            f"{len(names) - 1}."
        )

    def main_effect(self, input: str | int) -> Bunch:
        """The mean of the output given one input, along that input's values or levels.

        Under dependence this includes the effect of whatever goes with the input, unlike a
        partial dependence plot. No model is run.

        Parameters
        ----------
        input : str or int
            Its name, or its position in `input_names_`.

        Returns
        -------
        Bunch
            `values` of shape (k,), rising, with a missing value last; `mean` of shape (k,); and a
            pointwise `interval` of shape (k, 2). With a 2-D output, the last two have a first
            axis for the outputs.
        """
        effects, player = self._fitted().main_effects, self._player(input)
        if player not in effects.columns:
            raise ValueError(
                f"{self.input_names_[player]!r} is a group of several columns, so it has no curve. "
                "Fit again without that group."
            )
        if not effects.available:
            raise ValueError(
                "This fit made no runs that follow the inputs' law. Use method='auto'."
            )
        curve = effects.curve(player)
        mean, interval = self._shaped(curve["mean"]), self._shaped(curve["interval"])
        return _Curve(values=curve["values"].copy(), mean=mean, interval=interval)

    def difference(self, a: str | int, b: str | int) -> Bunch:
        """The share of one input minus that of another, allowing for their covariance.

        The shares are `effects_`, or `total_order_` for Sobol' indices.

        Parameters
        ----------
        a, b : str or int
            Names, or positions in `input_names_`.

        Returns
        -------
        Bunch
            `estimate`, `stderr` and `interval`. With a 2-D output, each has a first axis for the
            outputs.
        """
        ranking, weights = self._fitted().ranking, np.zeros((1, len(self.input_names_)))
        weights[0, self._player(a)] += 1
        weights[0, self._player(b)] -= 1
        gap = ranking.shares.for_comparing.combined(weights, axis=-1)
        fields = {
            "estimate": gap.value,
            "stderr": gap.stderr,
            "interval": gap.interval(ranking.level),
        }
        return Bunch(**{name: self._shaped(values[:, 0]) for name, values in fields.items()})

    @property
    def direction_(self) -> Array:
        """1 or -1 for each player whose main effect clearly rises or falls throughout, else 0."""
        return self._shaped(self._fitted().main_effects.directions)

    @property
    def rank_interval_(self) -> Array:
        """The best and the worst rank that each player may have, 1 being the largest share."""
        return self._shaped(self._fitted().ranking.ranks)

    @property
    def feature_importances_stderr_(self) -> Array:
        """The standard errors of `feature_importances_`."""
        facts = self._fitted()
        return facts.by_column(facts.ranking.pooled.stderr[0])

    @property
    def feature_importances_interval_(self) -> Array:
        """The intervals of `feature_importances_`."""
        facts = self._fitted()
        return facts.by_column(facts.ranking.pooled.interval(facts.confidence_level)[0])


class _Curve(Bunch):
    """A plain Bunch would answer `.values` with the method of a dict."""

    @property
    def values(self) -> Array:
        return self["values"]
