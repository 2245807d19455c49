"""Several policies on the same logs, with paired intervals for their differences."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lpope.errors import InputError, listing, warn
from lpope.estimate import Estimate, Interval, Result, table_lines, warning_lines
from lpope.logs import read_logs
from lpope.mdp.constraints import check_range
from lpope.mdp.policy import PolicyLike
from lpope.mdp.problem import check_gamma
from lpope.ope.evaluate import evaluate_solved
from lpope.ope.evaluation import Evaluation
from lpope.ope.solved import Solved
from lpope.ope.task import make_task
from lpope.ope.terms import Terms, clustered_variance


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Result):
    """Policies' values, and the difference of each pair.

    Attributes:
        estimates: Each policy's `Estimate`, by name.
        warnings: The policies' doubts, each under its policy's name.
    """

    estimates: Mapping[Hashable, Evaluation]
    warnings: tuple[str, ...]
    _differences: Mapping[tuple[Hashable, Hashable], Estimate]

    @property
    def values(self) -> pd.DataFrame:
        """By policy, its `value`, `std_error` and 95% interval `low` to `high`."""
        return estimate_table(self.estimates, "policy")

    @property
    def differences(self) -> pd.DataFrame:
        """For each `first` and `second` policy, their `difference`, `std_error`, `low` and `high`.

        Each interval is at 95% on its own. With many pairs, expect one in twenty to miss.
        """
        rows = [
            (*names, estimate.value, estimate.std_error, *estimate.confidence_interval())
            for names in combinations(self.estimates, 2)
            for estimate in [self._differences[names]]
        ]
        return pd.DataFrame(
            rows, columns=["first", "second", "difference", "std_error", "low", "high"]
        )

    def difference(self, first: Hashable, second: Hashable) -> Estimate:
        """The `Estimate` of the first policy's value minus the second's."""
        if (first, second) not in self._differences:
            raise InputError(
                f"Name two different policies among {listing(self.estimates, 10)}; "
                f"got {listing([first, second])}."
            )
        return self._differences[first, second]

    def summary(self) -> str:
        """Both tables, and the warnings."""
        lines = ["Values, with 95% intervals", *table_lines(self.values)]
        if self._differences:
            lines += ["Paired differences", *table_lines(self.differences, index=False)]
        return "\n".join([*lines, *warning_lines(self.warnings)])


def compare(
    logs: Any,
    policies: Mapping[Hashable, PolicyLike],
    *,
    gamma: float,
    reward_range: tuple[float, float] | None = None,
    cluster: bool = False,
) -> Comparison:
    """Evaluate policies on the same logs. Noise that they share cancels in their differences.

    Args:
        logs: Whatever `read_logs` accepts.
        policies: Policies by name, each in any form that `evaluate` takes.
        gamma: The discount factor, from 0 to 1.
        reward_range: As in `evaluate`.
        cluster: As in `evaluate`.
    """
    if not isinstance(policies, Mapping) or not policies:
        raise InputError('policies must be a dict such as {"new": policy, "old": "logged"}.')
    logs, gamma = read_logs(logs), check_gamma(gamma)
    if reward_range is not None:
        reward_range = check_range(reward_range, "reward_range")
    estimates, terms, doubts = {}, {}, list(logs.doubts)
    for name, policy in policies.items():
        try:
            solved = Solved(make_task(logs, policy, gamma, reward_range=reward_range))
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        estimates[name], terms[name] = evaluate_solved(solved, f"Value of {name}", cluster=cluster)
        doubts += [
            f"{name}: {text}" for text in estimates[name].warnings if text not in logs.doubts
        ]
    differences = {}
    for a, b in combinations(policies, 2):
        covariance = _covariance(terms[a], terms[b], cluster)
        for first, second in ((a, b), (b, a)):
            difference = _difference(estimates[first], estimates[second], covariance)
            if _same(terms[a], terms[b]):
                difference = Estimate(plug_in=0.0, correction=0.0, std_error=0.0)
            differences[first, second] = replace(difference, name=f"{first} − {second}")
    return Comparison(estimates, warn(doubts), differences)


def estimate_table(estimates: Mapping[Any, Estimate], kind: str) -> pd.DataFrame:
    """A row `value std_error low high` for each estimate."""
    rows = [(e.value, e.std_error, *e.confidence_interval()) for e in estimates.values()]
    index = pd.Index(list(estimates), name=kind, tupleize_cols=False)
    return pd.DataFrame(rows, index, ["value", "std_error", "low", "high"])


@dataclass(frozen=True)
class _PairedInterval:
    """Each end of first − second, from the ends of the two that push it that way.

    The part of each margin that its standard error explains is combined with their correlation.
    What is left is owed to unlogged pairs, skew or unseen outcomes. It isn't known to cancel, so it
    is added in full.
    """

    first: Estimate
    second: Estimate
    std_error: float

    def __call__(self, z: float) -> Interval:
        first, second = self.first, self.second
        a, b = first._at(z), second._at(z)
        difference = first.value - second.value
        return Interval(
            difference - self._margin(z, first.value - a.low, b.high - second.value),
            difference + self._margin(z, a.high - first.value, second.value - b.low),
        )

    def _margin(self, z: float, first: float, second: float) -> float:
        normal = z * (self.first.std_error + self.second.std_error)
        return z * self.std_error + max(first + second - normal, 0.0)


def _difference(first: Estimate, second: Estimate, covariance: float) -> Estimate:
    error = math.sqrt(max(first.std_error**2 + second.std_error**2 - 2 * covariance, 0.0))
    return Estimate(
        plug_in=first.plug_in - second.plug_in,
        correction=first.correction - second.correction,
        std_error=error,
        warnings=tuple(dict.fromkeys(first.warnings + second.warnings)),
        _interval=_PairedInterval(first, second, error),
    )


def _covariance(a: Terms, b: Terms, cluster: bool) -> float:
    if cluster or not _same_cells(a, b):
        if not a.solved.task.logs.has_episodes and not cluster:
            return -math.sqrt(a.variance * b.variance)  # The worst case.
        first, second = a.by_episode("Clustering"), b.by_episode("Clustering")
        return (clustered_variance(first + second) - clustered_variance(first - second)) / 4
    return a.covariance(b)


def _same_cells(a: Terms, b: Terms) -> bool:
    """False only where a thin loop was set aside for one of the two."""
    ours, theirs = a.solved.task.tally, b.solved.task.tally
    return np.array_equal(ours.state, theirs.state) and np.array_equal(ours.action, theirs.action)


def _same(a: Terms, b: Terms) -> bool:
    """Whether the two are one policy. An estimated one only equals itself."""
    ours, theirs = a.solved.task, b.solved.task
    if ours.pooled != theirs.pooled or (ours.policy is None) != (theirs.policy is None):
        return False
    same_actions = ours.tally.actions.equals(theirs.tally.actions)
    return same_actions and np.array_equal(a.solved.policy, b.solved.policy)
