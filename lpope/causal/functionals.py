"""The estimands as plug-in functionals for `one_step`, with their influence functions."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd

from lpope.causal.msm import WeightConstraint, checked_bound
from lpope.causal.overlap import propensity_doubts
from lpope.causal.sequential import Nuisances, followed_so_far, g_formula
from lpope.causal.strata import Cells
from lpope.causal.study import Columns, Regime, Rule, Stages, Study
from lpope.causal.worst_case import by_program, closed_form
from lpope.errors import InputError
from lpope.estimate import Array
from lpope.gateaux.columns import cell_codes
from lpope.gateaux.differences import AnalyticFunctional


class _CausalFunctional(AnalyticFunctional):
    """A functional of what happens under some treatment rules."""

    def __init__(self, study: Study, rules: Sequence[Rule]) -> None:
        self._study, self._rules = study, rules

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.name}>"

    @property
    def name(self) -> str:
        return self._study.mean_name(self._rules)

    def select(self, data: pd.DataFrame) -> pd.DataFrame:
        return self._study.select(data)

    def on(self, support: pd.DataFrame) -> Callable[[Array], float]:
        arms = [(sign, self._nuisances(support, rules)) for sign, rules in self._arms(support)]
        return lambda p: float(sum(sign * (p @ fit(p).values[0]) for sign, fit in arms))

    def influence(self, support: pd.DataFrame, probability: Array) -> Array:
        terms = np.zeros(len(support))
        for sign, rules in self._arms(support):
            terms += sign * self._nuisances(support, rules)(probability).terms()
        return terms - self(support, probability)

    def doubts(self, support: pd.DataFrame, probability: Array) -> list[str]:
        doubts: list[str] = []
        for _, rules in self._arms(support):
            fit = self._nuisances(support, rules)(probability)
            for stage, chance in enumerate(fit.chance):
                label = self._study.describe(rules, stage)
                doubts += propensity_doubts(chance, probability * fit.followed[stage], label)
        return doubts

    def _arms(self, support: pd.DataFrame) -> list[tuple[int, Sequence[Rule]]]:
        """The regimes whose values are added up, each with its sign."""
        return [(1, self._rules)]

    def _nuisances(
        self, support: pd.DataFrame, rules: Sequence[Rule]
    ) -> Callable[[Array], Nuisances]:
        study = self._study
        cells = [cell_codes(support[history]) for history in study.histories]
        followed = followed_so_far(study.agreement(support, rules))
        outcome = support[study.outcome].to_numpy(float)
        return lambda probability: g_formula(cells, followed, outcome, np.asarray(probability))


class MeanOutcome(_CausalFunctional):
    """Ψ = Σₓ p(x) E[Y | A = level, x]. The arguments are those of `mean_outcome`."""

    def __init__(
        self, *, treatment: Hashable, outcome: Hashable, covariates: Columns, level: Hashable = 1
    ) -> None:
        super().__init__(Study.of([(covariates, treatment)], outcome), [level])


class AverageEffect(MeanOutcome):
    """Ψ = Σₓ p(x) (E[Y | A = level, x] − E[Y | A ≠ level, x])."""

    @property
    def name(self) -> str:
        return self._study.effect_name(self._rules[0])

    def _arms(self, support: pd.DataFrame) -> list[tuple[int, Sequence[Rule]]]:
        return [(1, self._rules), (-1, [self._study.other_level(support, self._rules[0])])]


class RegimeValue(_CausalFunctional):
    """The g-formula, Ψ = Σ E[Y | x̄, ā] Πₜ p(xₜ | x̄ₜ₋₁, āₜ₋₁), with ā set by the regime.

    The arguments are those of `regime_value`.
    """

    def __init__(self, *, stages: Stages, outcome: Hashable, regime: Regime) -> None:
        study = Study.of(stages, outcome)
        super().__init__(study, study.rules(regime))


class SensitivityBound(_CausalFunctional):
    """Ψ = Σₓ p(x) max E[W Y | A = level, x] over the weights W that the model allows, or the min.

    `side` is "upper" or "lower". `solver="highs"` solves the linear program even where there is a
    closed form. The other arguments are those of `sensitivity_bounds`.
    """

    def __init__(
        self,
        *,
        treatment: Hashable,
        outcome: Hashable,
        covariates: Columns,
        odds_ratio: float,
        side: str = "upper",
        level: Hashable = 1,
        constraints: Sequence[WeightConstraint] = (),
        population: str = "all",
        solver: str = "auto",
    ) -> None:
        if side not in ("upper", "lower"):
            raise InputError(f"side must be 'upper' or 'lower'; got {side!r}.")
        if solver not in ("auto", "highs"):
            raise InputError(f"solver must be 'auto' or 'highs'; got {solver!r}.")
        super().__init__(Study.of([(covariates, treatment)], outcome), [level])
        self._side, self._level = side, level
        self._bound = checked_bound(
            odds_ratio, 1 if side == "upper" else -1, population, constraints
        )
        self._solve = by_program if solver == "highs" or self._bound.constraints else closed_form

    @property
    def name(self) -> str:
        return f"{self._bound.qualified(super().name)}, {self._side} bound"

    def on(self, support: pd.DataFrame) -> Callable[[Array], float]:
        cells = self._cells(support)

        def value(probability: Array) -> float:
            strata = cells.strata(probability)
            return self._bound.value(strata, self._solve(self._bound, strata))

        return value

    def influence(self, support: pd.DataFrame, probability: Array) -> Array:
        cells = self._cells(support)
        strata = cells.strata(np.asarray(probability))
        solution = self._solve(self._bound, strata)
        return self._bound.terms(strata, solution, cells.rows) - self._bound.value(strata, solution)

    def _cells(self, support: pd.DataFrame) -> Cells:
        return Cells(self._study, support, self._level, self._bound.constraints)
