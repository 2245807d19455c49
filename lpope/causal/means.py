"""Mean outcomes, average effects and regime values by their analytic influence functions."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpope.causal.learners import Fitter
from lpope.causal.study import Columns, Regime, Rule, Stages, Study
from lpope.errors import warn
from lpope.gateaux.checks import variance_doubts
from lpope.gateaux.engine import OneStepEstimate, standard_error


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CausalEstimate(OneStepEstimate):
    """A doubly robust estimate, with the two singly robust baselines as plain numbers.

    Attributes:
        ipw: The inverse-propensity-weighted mean of the outcome, with weights scaled to sum to 1.
    """

    ipw: float

    @property
    def direct(self) -> float:
        """The direct method, which averages the outcome regression. It is the plug-in."""
        return self.plug_in


def mean_outcome(
    data: pd.DataFrame,
    *,
    treatment: Hashable,
    outcome: Hashable,
    covariates: Columns,
    level: Hashable = 1,
    outcome_learner: Any = None,
    propensity_learner: Any = None,
    folds: int | None = None,
    seed: int | None = 0,
) -> CausalEstimate:
    """E[Y(level)], the mean outcome had everyone received this level, by AIPW.

    By default a few well-filled cells of discrete covariates are averaged exactly. Any other
    covariates get a flexible ridge regression, cross-fitted on 5 folds, or 10 below 500 rows.

    Args:
        data: Independent observations, one to a row.
        treatment: A column with two values.
        outcome: A numeric column.
        covariates: The columns that confound the two. Text is taken as categories.
        level: One of the treatment's values.
        outcome_learner: A scikit-learn regressor to use for the outcome.
        propensity_learner: A scikit-learn classifier to use for the treatment.
        folds: Cross-fitting folds; 1 means none.
        seed: Seeds the folds and the learners.
    """
    study = Study.of([(covariates, treatment)], outcome)
    fitter = Fitter(study, data, outcome_learner, propensity_learner, folds, seed)
    return _contrast(fitter, [[level]], study.mean_name([level]))


def average_effect(
    data: pd.DataFrame,
    *,
    treatment: Hashable,
    outcome: Hashable,
    covariates: Columns,
    level: Hashable = None,
    outcome_learner: Any = None,
    propensity_learner: Any = None,
    folds: int | None = None,
    seed: int | None = 0,
) -> CausalEstimate:
    """E[Y(1) − Y(0)], the average effect of the treatment, by AIPW.

    A treatment that isn't coded as 0 and 1, or False and True, needs `level` to name the treated
    value. The other arguments are those of `mean_outcome`.
    """
    study = Study.of([(covariates, treatment)], outcome)
    fitter = Fitter(study, data, outcome_learner, propensity_learner, folds, seed)
    level = study.treated_level(fitter.frame, level)
    arms = [[level], [study.other_level(fitter.frame, level)]]
    return _contrast(fitter, arms, study.effect_name(level))


def regime_value(
    data: pd.DataFrame,
    *,
    stages: Stages,
    outcome: Hashable,
    regime: Regime,
    outcome_learner: Any = None,
    propensity_learner: Any = None,
    folds: int | None = None,
    seed: int | None = 0,
) -> CausalEstimate:
    """The mean outcome had everyone followed a treatment regime: the debiased g-formula.

    `stages` lists, in order of time, pairs (the covariates newly seen, the treatment then given).
    `regime` has for each stage a level, or a function from a DataFrame of all earlier columns to
    a level for each row. The other arguments are those of `mean_outcome`.
    """
    study = Study.of(stages, outcome)
    rules = study.rules(regime)
    fitter = Fitter(study, data, outcome_learner, propensity_learner, folds, seed)
    return _contrast(fitter, [rules], study.mean_name(rules))


def _contrast(fitter: Fitter, arms: Sequence[Sequence[Rule]], name: str) -> CausalEstimate:
    """The value of the first regime, less that of the second if there is one."""
    terms, plug_in, ipw = np.zeros(len(fitter.frame)), 0.0, 0.0
    doubts: list[str] = []
    for sign, rules in zip((1, -1), arms, strict=False):
        nuisances = fitter.nuisances(rules)
        terms += sign * nuisances.terms()
        plug_in += sign * float(nuisances.values[0].mean())
        ipw += sign * float(np.average(fitter.outcome, weights=nuisances.weights()[-1]))
        doubts += fitter.doubts(nuisances, rules)
    return CausalEstimate(
        plug_in=plug_in,
        correction=float(terms.mean() - plug_in),
        std_error=standard_error(terms),
        influence=terms - plug_in,
        ipw=ipw,
        name=name,
        warnings=warn(doubts or variance_doubts(terms - terms.mean())),
    )
