"""Policy iteration, which finds the optimal basis far sooner than the simplex method does."""

from dataclasses import dataclass

import numpy as np

from lpope.errors import InputError, SolverError, listing
from lpope.estimate import Array
from lpope.mdp.chain import Chain
from lpope.mdp.graph import ending_actions, reachable
from lpope.mdp.problem import Problem

# An action must be better by this share of the values' size to replace another.
_TIE = 1e-13
_ROUNDS = 10_000
_SWEEPS = 20


class EndlessRewardError(InputError):
    """With γ = 1, a loop yields reward for ever."""


@dataclass(frozen=True)
class Greedy:
    """A deterministic policy: its (S,) actions and values, and the chain that it makes."""

    actions: Array
    values: Array
    chain: Chain


def best_policy(problem: Problem, rewards: Array, start: Greedy | None = None) -> Greedy:
    """The optimal policy for these (S, A) rewards, in every state. With γ = 1 it is one that ends."""
    states, n_actions = np.arange(len(rewards)), rewards.shape[1]
    rewards = np.where(problem.allowed, rewards, -np.inf)
    if start is not None:
        actions, values = start.actions, start.values
    elif problem.gamma == 1:
        actions = ending_actions(problem.transitions, problem.ends, problem.allowed)[1]
        values = np.zeros(len(states))
    else:
        actions, values = rewards.argmax(axis=1), np.zeros(len(states))

    for _ in range(_ROUNDS):
        pairs = states * n_actions + actions
        transitions = problem.transitions[pairs]
        if problem.gamma == 1:
            _check_ends(problem, reachable(transitions.T, problem.ends.ravel()[pairs]))
        chain = Chain(transitions, problem.gamma)
        values = chain.values(rewards.ravel()[pairs], values)
        q = rewards + problem.lookahead(values)
        better = q.max(axis=1) > q.ravel()[pairs] + 100 * _TIE * np.abs(values).max()
        if not better.any():
            return Greedy(actions, values, chain)
        actions = np.where(better, q.argmax(axis=1), actions)
    raise SolverError(f"Policy iteration was still improving after {_ROUNDS:,} rounds.")


def _check_ends(problem: Problem, ending: Array) -> None:
    """Improving on a policy that ends only gives one that doesn't if some loop is rewarding."""
    if not ending.all():
        raise EndlessRewardError(
            "With gamma = 1 the optimal value is infinite: a policy that never ends can collect "
            f"reward for ever from state {listing(problem.states[~ending])}. Use a gamma below 1."
        )
