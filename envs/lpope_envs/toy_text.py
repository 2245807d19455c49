"""Gymnasium's FrozenLake and CliffWalking, with a cost for falling."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.envs.toy_text import CliffWalkingEnv, FrozenLakeEnv

from lpope_envs.tabular import ExactModel, TabularEnv


def frozen_lake(render_mode: None = None, **options: Any) -> TabularEnv:
    """FrozenLake, with its own options. Falling into a hole costs 1."""
    env = FrozenLakeEnv(**options)
    model, hole = toy_text_model(env), env.desc.ravel() == b"H"
    falls = hole[model.next_state] & ~hole[model.state]
    return TabularEnv(replace(model, costs={"cost": falls * 1.0}), render_mode)


def cliff_walking(render_mode: None = None, *, fall_reward: float = -1.0) -> TabularEnv:
    """Slippery CliffWalking. A fall costs 1 and returns to the start.

    Gymnasium's reward for a fall, −100, already makes the optimal policy safe. Here it is that of
    any other step by default, which leaves speed and safety to be traded.
    """
    model = toy_text_model(CliffWalkingEnv(is_slippery=True))
    falls = model.reward == -100
    reward = np.where(falls, fall_reward, model.reward)
    return TabularEnv(replace(model, reward=reward, costs={"cost": falls * 1.0}), render_mode)


def toy_text_model(env: Any) -> ExactModel:
    """The model in an environment's `P` and `initial_state_distrib`."""
    outcomes = [
        (state, action, *outcome)
        for state in range(len(env.P))
        for action in range(len(env.P[state]))
        for outcome in env.P[state][action]
    ]
    state, action, probability, next_state, reward, terminated = map(
        np.array, zip(*outcomes, strict=True)
    )
    initial = np.asarray(env.initial_state_distrib, dtype=float)
    return ExactModel(
        state, action, probability, next_state, reward * 1.0, terminated.astype(bool), initial
    )
