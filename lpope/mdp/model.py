"""A tabular Markov decision process with sparse transitions."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from lpope.errors import InputError, listing, show
from lpope.estimate import Array, Result
from lpope.logs import as_labels, locate

if TYPE_CHECKING:
    import gymnasium

# Rows in single precision miss 1 by about this much. They are rescaled, and worse ones refused.
SUM_TOLERANCE = 1e-6


class MDP(Result):
    """A model of S states and A actions.

    Args:
        transitions: (S, A, S), or sparse (S × A, S) with row s × A + a.
        rewards: (S, A) expected rewards.
        initial: (S,) the start distribution.
        termination: (S, A) the chance that the episode ends. With its row, it sums to 1.
        costs: (S, A) expected costs by name, for `lpope.cost(name)`.
        states: The states' labels, by default 0 to S − 1.
        actions: The actions' labels, by default 0 to A − 1.

    Each argument is kept as an attribute, with `transitions` in its sparse form.
    """

    def __init__(
        self,
        transitions: ArrayLike | sparse.sparray,
        rewards: ArrayLike,
        initial: ArrayLike,
        *,
        termination: ArrayLike | None = None,
        costs: Mapping[str, ArrayLike] | None = None,
        states: Iterable[Hashable] | None = None,
        actions: Iterable[Hashable] | None = None,
    ) -> None:
        self.rewards = finite_array(rewards, "rewards")
        if self.rewards.ndim != 2 or not self.rewards.size:
            raise InputError(f"rewards must have shape (S, A); got {self.rewards.shape}.")
        n_states, n_actions = shape = self.rewards.shape
        self.states = _labels(states, n_states, "states")
        self.actions = _labels(actions, n_actions, "actions")
        self.initial = finite_array(initial, "initial", (n_states,))
        if self.initial.min() < 0 or abs(self.initial.sum() - 1) > SUM_TOLERANCE:
            raise InputError(
                "initial must hold probabilities that sum to 1; its least is "
                f"{self.initial.min():g} and its sum is {self.initial.sum():g}."
            )
        self.initial /= self.initial.sum()
        self.termination = (
            np.zeros(shape)
            if termination is None
            else finite_array(termination, "termination", shape)
        )
        self.costs = {
            name: finite_array(cost, f"costs[{name!r}]", shape)
            for name, cost in (costs or {}).items()
        }
        self.transitions = _sparse_transitions(transitions, n_states, n_actions)
        self._normalize()

        # (S × A, S) where the terminated transitions land, as far as that is known.
        self._endings = sparse.csr_array(self.transitions.shape)
        # (S, A) the pairs that the model describes. The others only hold a placeholder.
        self._known: Array = np.ones(shape, dtype=bool)
        # (S, A) how often each pair was logged, for a model fitted to logs.
        self._counts: Array | None = None

    @classmethod
    def from_env(cls, env: "str | gymnasium.Env[Any, Any]") -> "MDP":
        """The exact model of a Gymnasium environment, or of its id. Time limits are left out."""
        from lpope.mdp.environments import exact_model

        return exact_model(env)

    @property
    def shape(self) -> tuple[int, int]:
        """(S, A)."""
        return len(self.states), len(self.actions)

    def summary(self) -> str:
        """The model's size."""
        text = (
            f"MDP with {len(self.states):,} states, {len(self.actions):,} actions and "
            f"{self.transitions.nnz:,} transitions"
        )
        if self.costs:
            text += f"; costs {listing(self.costs)}"
        if unknown := int((~self._known[self._acting()]).sum()):
            text += f"; {unknown:,} pairs were never logged"
        return text

    def _acting(self) -> Array:
        """(S,) the states in which an action may be called for."""
        return np.asarray(self._known.any(axis=1) | self._entered())

    def _entered(self) -> Array:
        """(S,) the states in which an episode can start or go on."""
        entered = self.initial > 0
        entered[self.transitions.indices] = True
        return entered

    def _reindexed(self, states: pd.Index, actions: pd.Index) -> "MDP":
        """The same model on label sets that include its own. The new pairs are unknown."""
        if states.equals(self.states) and actions.equals(self.actions):
            return self
        rows, columns = locate(states, self.states), locate(actions, self.actions)
        shape = len(states), len(actions)
        pairs = (rows[:, None] * shape[1] + columns).ravel()

        def table(values: Array, blank: float = 0) -> Array:
            result = np.full(shape, blank, dtype=values.dtype)
            result[np.ix_(rows, columns)] = values
            return result

        def matrix(values: sparse.csr_array) -> sparse.csr_array:
            old = values.tocoo()
            size = shape[0] * shape[1], shape[0]
            return sparse.csr_array((old.data, (pairs[old.row], rows[old.col])), shape=size)

        model = MDP(
            matrix(self.transitions),
            table(self.rewards),
            np.bincount(rows, self.initial, shape[0]),
            termination=table(self.termination, 1),
            costs={name: table(cost) for name, cost in self.costs.items()},
            states=states,
            actions=actions,
        )
        model._endings, model._known = matrix(self._endings), table(self._known)
        model._counts = None if self._counts is None else table(self._counts)
        return model

    def _pair_name(self, pair: int) -> str:
        state, action = divmod(pair, len(self.actions))
        return f"state {show(self.states[state])}, action {show(self.actions[action])}"

    def _normalize(self) -> None:
        matrix, ending = self.transitions, self.termination.reshape(-1)
        if not (valid := matrix.data >= 0).all():
            entry = int(valid.argmin())
            pair = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
            raise InputError(
                f"transitions holds {matrix.data[entry]:g} at {self._pair_name(pair)}, "
                "which is not a probability."
            )
        if ending.min() < 0:
            raise InputError(f"termination is negative at {self._pair_name(int(ending.argmin()))}.")
        totals = matrix @ np.ones(matrix.shape[1]) + ending
        worst = int(np.abs(totals - 1).argmax())
        if abs(totals[worst] - 1) > SUM_TOLERANCE:
            raise InputError(
                f"The transition probabilities at {self._pair_name(worst)} sum to "
                f"{totals[worst]:g}, with termination. They must sum to 1: pass the chance that "
                "the episode ends as termination=."
            )
        if abs(totals[worst] - 1) > 1e-14:
            matrix.data /= np.repeat(totals, np.diff(matrix.indptr))
            ending /= totals


def finite_array(values: ArrayLike, name: str, shape: tuple[int, ...] | None = None) -> Array:
    """A copy of the user's array as floats, checked for its shape and for NaN."""
    try:
        array = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} must have shape {shape}; got {array.shape}.")
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(f"{name} holds {array[place]} at {list(place)}; it must be finite.")
    return array


def _labels(labels: Iterable[Hashable] | None, size: int, name: str) -> pd.Index:
    if labels is None:
        return pd.RangeIndex(size)
    index = labels if type(labels) in (pd.Index, pd.RangeIndex) else as_labels(list(labels))
    assert isinstance(index, pd.Index)
    if len(index) != size or not index.is_unique:
        raise InputError(f"{name} must hold {size} distinct labels; got {listing(index)}.")
    return index


def _sparse_transitions(transitions: Any, n_states: int, n_actions: int) -> sparse.csr_array:
    flat = n_states * n_actions, n_states
    if not sparse.issparse(transitions):
        transitions = finite_array(transitions, "transitions")
    if transitions.shape not in (flat, (n_states, n_actions, n_states)):
        raise InputError(
            f"With rewards of shape {(n_states, n_actions)}, transitions must have shape "
            f"{(n_states, n_actions, n_states)} or {flat}; got {transitions.shape}."
        )
    matrix = sparse.csr_array(transitions.reshape(flat), dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, flat[0]) < 2**31:  # Narrow indices make every product faster.
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix
