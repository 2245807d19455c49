"""Validated logs: what `read_logs` and `collect` return."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from textwrap import fill

import numpy as np
import pandas as pd

from lpope.errors import InputError, listing, warn
from lpope.estimate import Array, Result, warning_lines
from lpope.logs.censoring import Reweighting
from lpope.logs.rows import Rows
from lpope.logs.store import Held, Store, without_unused_labels
from lpope.logs.tally import Tally
from lpope.logs.writing import write_table


@dataclass(frozen=True, eq=False, repr=False)
class Logs(Result):
    """Logged transitions, checked and ready for any estimator.

    Attributes:
        cost_names: The extra columns that hold a number in every row, and so can serve as costs.
        notes: What was inferred while reading.
        doubts: What may make an estimate wrong, each with the option that settles it.
        unusable_rows: How many rows were left out because their next state is unknown.
    """

    _store: Store
    cost_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    unusable_rows: int = 0
    # Why each of the other extra columns can't be a cost.
    _faults: Mapping[str, str] = field(default_factory=dict)
    # (S,) the start distribution, if the user gave one.
    _initial: Array | None = None
    # What makes up for the unusable rows, where they matter.
    _weights: Reweighting | None = None
    _tallies: dict[tuple[str, ...], Tally] = field(default_factory=dict, init=False)

    @classmethod
    def _from_rows(cls, rows: Rows, states: pd.Index, actions: pd.Index) -> "Logs":
        """Logs of rows that are known to be valid. Labels that never occur are dropped."""
        return cls(without_unused_labels(rows, states, actions), tuple(rows.costs))

    @property
    def states(self) -> pd.Index:
        """The labels of the states, including those that occur only as next states."""
        return self._store.states

    @property
    def actions(self) -> pd.Index:
        """The labels of the actions."""
        return self._store.actions

    @property
    def n_transitions(self) -> int:
        """The number of usable transitions."""
        return self._store.n_transitions

    @property
    def n_episodes(self) -> int | None:
        """The number of episodes, or None where the logs don't tell."""
        return self._store.n_episodes

    @property
    def has_episodes(self) -> bool:
        """Whether whole episodes are in memory, as clustering and the baselines need."""
        return self._store.obstacle is None

    def _rows(self, purpose: str) -> Rows:
        """The whole episodes, or an error which says that `purpose` needs them."""
        if isinstance(self._store, Held) and self.has_episodes:
            return self._store.rows
        raise InputError(f"{purpose} needs whole episodes, but {self._store.obstacle}.")

    def _tally(self, costs: Sequence[str] = ()) -> Tally:
        """Counts, and moments of the reward and of these cost columns, per distinct transition."""
        names = self._checked(costs)
        if names not in self._tallies:
            tally = self._store.tally(names)
            if self._initial is not None:
                tally = replace(tally, starts=self._initial, known_start=True)
            self._tallies[names] = self._weighted(tally)
        return self._tallies[names]

    def _weighted(self, tally: Tally) -> Tally:
        """A tally of some of these rows, reweighted for those that were unusable."""
        return tally if self._weights is None else self._weights.applied(tally)

    def _row_weights(self, rows: Rows) -> Array | int:
        """What each row counts for in the tally."""
        weights = self._weights
        return 1 if weights is None else weights.of(rows.state, rows.action, rows.terminated)

    def _observations(self, costs: Sequence[str] = ()) -> pd.DataFrame:
        """The distinct (state, action, reward, next_state, terminated, *costs), with a `count`.

        States and actions are positions. Where the rows aren't in memory, the reward and the costs
        are their means over each (state, action, next_state, terminated).
        """
        names, store = self._checked(costs), self._store
        source: Rows | Tally
        if isinstance(store, Held):
            source = store.rows
            count = self._row_weights(source) * (1 if store.count is None else store.count)
            signals = [source.reward, *(source.costs[name] for name in names)]
        else:
            source = self._tally(names)
            count = source.count if self._weights else source.count.astype(np.int64)
            signals = list(source.mean.T)
        columns = {
            "state": source.state,
            "action": source.action,
            "reward": signals[0],
            "next_state": source.next_state,
            "terminated": source.terminated,
            **dict(zip(names, signals[1:], strict=True)),
        }
        frame = pd.DataFrame({**columns, "count": count})
        return frame.groupby(list(columns), as_index=False)["count"].sum()

    def _split(self, shares: Sequence[float], seed: int | None) -> list["Logs"]:
        """A random partition into parts of about these proportions, with the same labels.

        Episodes stay whole. Logs without episodes are split transition by transition.
        """
        weights = np.asarray(shares, float)
        if weights.ndim != 1 or not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise InputError(f"shares must be proportions, such as [0.7, 0.3]; got {shares!r}.")
        join = self._store.divide(weights / weights.sum(), np.random.default_rng(seed))
        return [replace(self, _store=join(part)) for part in np.eye(len(weights), dtype=bool)]

    def _folds(self, k: int, seed: int | None) -> Iterator[tuple["Logs", "Logs"]]:
        """For each of k equal random folds: the logs without it, and the fold itself."""
        if k < 2:
            raise InputError(f"Cross-fitting needs at least 2 folds; got {k}.")
        join = self._store.divide(np.full(k, 1 / k), np.random.default_rng(seed))
        return (
            (replace(self, _store=join(~fold)), replace(self, _store=join(fold)))
            for fold in np.eye(k, dtype=bool)
        )

    def to_frame(self) -> pd.DataFrame:
        """The usable rows under the standard column names, with the user's labels."""
        store = self._store
        if not isinstance(store, Held):
            raise InputError(f"A table of the logs needs their rows, but {store.obstacle}.")
        if self._weights is not None:
            doubt = (
                f"The table lacks the {self.unusable_rows:,} rows whose next state is unknown, so "
                "estimates from it overstate the chance of terminating. Keep the original logs."
            )
            warn([doubt])
        rows, columns = store.rows, {}
        if store.linked:
            columns = {"episode": rows.episode_labels.take(rows.episode), "step": rows.step}
        columns |= {
            "state": self.states.take(rows.state),
            "action": self.actions.take(rows.action),
            "reward": rows.reward,
            "next_state": _labels_or_blank(self.states, rows.next_state),
            "terminated": rows.terminated,
            "truncated": rows.truncated,
        }
        if rows.propensity is not None:
            columns["propensity"] = rows.propensity
        if store.count is not None:
            columns["count"] = store.count
        if store.opening is not None:
            columns["starts"] = store.opening * columns.get("count", 1)
        return pd.DataFrame({**columns, **rows.costs})

    def save(self, path: str | PathLike[str]) -> None:
        """Writes `to_frame()` as CSV, TSV, JSON Lines or Parquet, according to the suffix."""
        write_table(self.to_frame(), path)
        if self._initial is not None:
            warn([f"{path} doesn't hold the start distribution. Pass initial= when you read it."])

    def summary(self) -> str:
        """The size of the logs, what was inferred, and what is in doubt."""
        episodes = "" if self.n_episodes is None else f" in {self.n_episodes:,} episodes"
        lines = [
            f"Logs: {self.n_transitions:,} transitions{episodes}",
            f"  states         {len(self.states):,} ({listing(self.states, 3)})",
            f"  actions        {len(self.actions):,} ({listing(self.actions)})",
            f"  cost columns   {', '.join(self.cost_names) or 'none'}",
            f"  unusable rows  {self.unusable_rows:,}",
            *(fill(f"Note: {note}", 96, subsequent_indent="  ") for note in self.notes),
        ]
        return "\n".join([*lines, *warning_lines(self.doubts)])

    def _checked(self, costs: Sequence[str]) -> tuple[str, ...]:
        for name in costs:
            if name in self._faults:
                raise InputError(self._faults[name])
            if name not in self.cost_names:
                known = listing(self.cost_names, 12) or "none"
                raise InputError(
                    f"The logs have no cost column {name!r}. Their cost columns: {known}."
                )
        return tuple(costs)


def _labels_or_blank(labels: pd.Index, positions: Array) -> pd.Series:
    if labels.dtype == np.int64 and (positions < 0).any():
        labels = labels.astype("Int64")
    values = labels.array.take(positions, allow_fill=True)
    return pd.Series(values, dtype=labels.dtype)
