"""The marginal sensitivity model, and the influence function of its bounds.

The weights of "Data-Driven Influence Functions for Optimization-Based Causal Inference" are written
W = 1 + (1 − e)(u − v), with e(x) the propensity, 0 ≤ u ≤ Λ − 1, 0 ≤ v ≤ 1 − 1/Λ, and
E[u − v | x, A = 1] = 0. With z = ±(Y − μ(x)), the bound is

    E[h μ] / E[h] ± max E[h (1 − e) z (u − v)] / E[h]

where h = 1 for the whole population and h = e for the treated. The excess is that maximum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from lpope.errors import InputError
from lpope.estimate import Array
from lpope.gateaux.columns import real_number

Coefficient: TypeAlias = float | Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class WeightConstraint:
    """E[linear × (W − 1) + absolute × |W − 1| | A = level] ≤ limit.

    W is the ratio of the true inverse propensity to the one that the covariates imply. Each
    coefficient is a number, or a function from a DataFrame of the covariates and the outcome to
    a number for each row. `absolute` can't be negative.
    """

    limit: float
    linear: Coefficient = 0.0
    absolute: Coefficient = 0.0

    def __post_init__(self) -> None:
        real_number(self.limit, "limit")
        if not (callable(self.linear) or callable(self.absolute) or self.absolute):
            raise InputError(
                "This constraint restricts nothing, since W − 1 averages 0. Give absolute, or a "
                "function as linear; WeightConstraint.budget(limit) bounds the mean of |W − 1|."
            )

    @classmethod
    def budget(cls, limit: float) -> Self:
        """E[|W − 1| | A = level] ≤ limit: a cap on the total amount of hidden confounding."""
        return cls(real_number(limit, "The budget", 0), absolute=1.0)


class Costs(NamedTuple):
    """What a unit of u, and of v, uses of each constraint: shape (constraints, rows)."""

    up: Array
    down: Array


def costs_at(rows: pd.DataFrame, constraints: Sequence[WeightConstraint]) -> Costs:
    """The constraints' coefficients at these rows."""
    linear, absolute = np.zeros((2, len(constraints), len(rows)))
    for k, constraint in enumerate(constraints):
        for values, term in ((linear, constraint.linear), (absolute, constraint.absolute)):
            try:
                values[k] = term(rows.copy(deep=False)) if callable(term) else term
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                raise InputError(
                    f"A constraint's coefficient failed with {error!r}. It must be a number, or "
                    "give a number for each row of a DataFrame of the covariates and the outcome."
                ) from error
    if not (np.isfinite(linear + absolute).all() and (absolute >= 0).all()):
        raise InputError(
            "A constraint's coefficients must be finite, and those of |W − 1| can't be negative."
        )
    return Costs(absolute + linear, absolute - linear)


@dataclass(frozen=True)
class Strata:
    """Values x of the covariates, each with a law of the treated outcome on a few atoms.

    Attributes:
        mass: p(x) for each stratum.
        propensity: e(x).
        mean: μ(x).
        stratum: The stratum of each atom. The atoms are sorted by stratum, then by outcome.
        outcome: The outcome at each atom.
        chance: p(y | x, A = 1) at each atom.
        costs: The constraints' coefficients at each atom.
    """

    mass: Array
    propensity: Array
    mean: Array
    stratum: Array
    outcome: Array
    chance: Array
    costs: Costs

    def total(self, values: Array) -> Array:
        """The sum of the values within each stratum."""
        return np.bincount(self.stratum, values, len(self.mass))


class Observations(NamedTuple):
    """Rows at which to evaluate the influence function."""

    stratum: Array
    treated: Array
    outcome: Array
    costs: Costs


class Solution(NamedTuple):
    """The worst-case weights, as far as the bound and its influence function need them.

    Attributes:
        excess: The maximum.
        threshold: q(x), the dual of E[u − v | x] = 0. Without constraints, a quantile of h z.
        prices: ν, the duals of the constraints.
        slope: The derivative in e(x) of the stratum's Lagrangian κ(x).
    """

    excess: float
    threshold: Array
    prices: Array
    slope: Array


@dataclass(frozen=True)
class Bound:
    """One end of the model's range: the upper if `sign` is 1, and the lower if it is −1."""

    odds_ratio: float
    sign: int
    among_treated: bool
    constraints: tuple[WeightConstraint, ...]

    def qualified(self, name: str) -> str:
        """The estimand's name, with its population where that isn't everyone."""
        return f"{name}, over the treated rows' covariates" if self.among_treated else name

    def value(self, strata: Strata, solution: Solution) -> float:
        """The plug-in bound."""
        share = strata.mass * self.h(strata)
        return float((share @ strata.mean + self.sign * solution.excess) / share.sum())

    def terms(self, strata: Strata, solution: Solution, rows: Observations) -> Array:
        """The bound plus its influence function, at each row.

        By the envelope theorem the duals stay fixed. With K a row's Lagrangian, κ = E[K | x, A = 1]
        and B the limits, the excess plus its influence function is

            (1 − A) κ + A (1 − e) / e × (K − κ) + (A − e)(1 − e) ∂κ/∂e + A ν·B.
        """
        atoms = self._lagrangian(strata, solution, strata.stratum, strata.outcome, strata.costs)
        at, a = rows.stratum, rows.treated.astype(float)
        kappa, e, mean = (
            strata.total(strata.chance * atoms)[at],
            strata.propensity[at],
            strata.mean[at],
        )
        own = self._lagrangian(strata, solution, at, rows.outcome, rows.costs)
        excess = (
            (1 - a) * kappa
            + a * (1 - e) / e * (own - kappa)
            + (a - e) * (1 - e) * solution.slope[at]
            + a * (solution.prices @ self.limits)
        )
        if not self.among_treated:
            return np.asarray(mean + a / e * (rows.outcome - mean) + self.sign * excess)
        value, share = self.value(strata, solution), strata.mass @ strata.propensity
        return np.asarray(value + (a * (rows.outcome - value) + self.sign * excess) / share)

    def _lagrangian(
        self, strata: Strata, solution: Solution, at: Array, outcome: Array, costs: Costs
    ) -> Array:
        """K = max over u and v of (h z − q)(u − v) − e ν·(what u and v cost)."""
        gap = self.h(strata)[at] * self.z(strata, at, outcome) - solution.threshold[at]
        up, down = (strata.propensity[at] * (solution.prices @ cost) for cost in costs)
        return self.gain(gap - up, -gap - down)

    def gain(self, up: Array, down: Array) -> Array:
        """The most that u × up + v × down can be."""
        odds = self.odds_ratio
        return np.asarray((odds - 1) * np.maximum(up, 0) + (1 - 1 / odds) * np.maximum(down, 0))

    def z(self, strata: Strata, at: Array, outcome: Array) -> Array:
        """±(Y − μ(x)), for outcomes in these strata."""
        return np.asarray(self.sign * (outcome - strata.mean[at]))

    def h(self, strata: Strata) -> Array:
        """Each stratum's weight in the population."""
        return strata.propensity if self.among_treated else np.ones(len(strata.mass))

    @property
    def limits(self) -> Array:
        """B, the limits of the constraints."""
        return np.array([constraint.limit for constraint in self.constraints], dtype=float)


def checked_bound(odds_ratio: float, sign: int, population: str, constraints: object) -> Bound:
    """A bound from the user's arguments."""
    if population not in ("all", "treated"):
        raise InputError(f"population must be 'all' or 'treated'; got {population!r}.")
    listed = tuple(constraints) if isinstance(constraints, Sequence) else (constraints,)
    if not all(isinstance(constraint, WeightConstraint) for constraint in listed):
        raise InputError(
            "constraints must be a list of WeightConstraint, such as "
            f"[WeightConstraint.budget(0.1)]; got {constraints!r}."
        )
    return Bound(real_number(odds_ratio, "odds_ratio", 1), sign, population == "treated", listed)
