"""Learning a model from a table alone."""

from shapsens.estimators._surrogate.regressor import Surrogate, choose_surrogate

__all__ = ["Surrogate", "choose_surrogate"]
