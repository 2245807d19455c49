"""Causal estimands: mean outcomes, average effects, treatment regimes and sensitivity bounds.

The functions are the fast route, by analytic influence functions. The classes are the same
estimands as plug-in functionals for `lpope.one_step`.
"""

from lpope.causal.functionals import AverageEffect, MeanOutcome, RegimeValue, SensitivityBound
from lpope.causal.means import average_effect, mean_outcome, regime_value
from lpope.causal.msm import WeightConstraint
from lpope.causal.sensitivity import sensitivity_bounds, sensitivity_sweep

__all__ = [
    "AverageEffect",
    "MeanOutcome",
    "RegimeValue",
    "SensitivityBound",
    "WeightConstraint",
    "average_effect",
    "mean_outcome",
    "regime_value",
    "sensitivity_bounds",
    "sensitivity_sweep",
]
