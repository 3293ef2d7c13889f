"""Shares of a model's variance: Shapley effects, PME and Sobol' indices."""

from importlib import import_module
from types import ModuleType

from shapsens import games, methods, problems, samplers
from shapsens.estimators import (
    Design,
    ProportionalMarginalEffects,
    ShapleyEffects,
    SobolIndices,
    cheapest_within,
)
from shapsens.evaluation import ModelRunError, rowwise


def __getattr__(name: str) -> ModuleType:
    if name == "plotting":
        return import_module("shapsens.plotting")
    raise AttributeError(f"module 'shapsens' has no attribute {name!r}")


__version__ = "0.1.0"

__all__ = [
    "Design",
    "ModelRunError",
    "ProportionalMarginalEffects",
    "ShapleyEffects",
    "SobolIndices",
    "cheapest_within",
    "games",
    "methods",
    "problems",
    "rowwise",
    "samplers",
]
