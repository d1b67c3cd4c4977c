"""A modelling language for Wasserstein distributionally robust control."""

from wdrc_dsl.errors import DataError, ModelError, SolveError, WdrcError, WdrcWarning
from wdrc_dsl.language.ambiguity import (
    AmbiguitySet,
    CVaR,
    Empirical,
    KLBall,
    TotalVariationBall,
    WassersteinBall,
    WassersteinPenalty,
)
from wdrc_dsl.language.continuous import discretize
from wdrc_dsl.model import Model
from wdrc_dsl.solution import Solution

__version__ = "0.1.0"

__all__ = [
    "AmbiguitySet",
    "CVaR",
    "DataError",
    "Empirical",
    "KLBall",
    "Model",
    "ModelError",
    "Solution",
    "SolveError",
    "TotalVariationBall",
    "WassersteinBall",
    "WassersteinPenalty",
    "WdrcError",
    "WdrcWarning",
    "discretize",
]
