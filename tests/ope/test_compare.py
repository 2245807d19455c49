import numpy as np
import pandas as pd
import pytest

import lpope
from tests.oracles import delta_method, most_misses, random_mdp, random_policy, sample
from tests.worlds import LAKE, near_optimal, world

DENSE = random_mdp(7, 3, 2, costs=0)
FRAME = sample(DENSE, 1500, 0)
FIRST = random_policy(1, DENSE)
SECOND = 0.9 * FIRST + 0.1 * random_policy(2, DENSE)


def test_shared_noise_cancels_in_a_difference():
    result = lpope.compare(FRAME, {"a": FIRST, "b": SECOND}, gamma=0.9)
    difference, alone = result.difference("a", "b"), lpope.evaluate(FRAME, FIRST, gamma=0.9)
    error = delta_method(FRAME, lambda model: model.value(FIRST, 0.9) - model.value(SECOND, 0.9))
    assert result.estimates["a"].confidence_interval() == alone.confidence_interval()
    assert difference.value == pytest.approx(result.values["value"].diff(-1).iloc[0])
    assert difference.std_error == pytest.approx(error, rel=0.01)
    assert np.ptp(difference.confidence_interval()) < np.ptp(alone.confidence_interval()) / 4
    low, high = difference.confidence_interval()
    assert result.difference("b", "a").confidence_interval() == pytest.approx((-high, -low))


def test_a_policy_does_not_differ_from_itself():
    table = lpope.compare(FRAME, {"a": FIRST, "b": FIRST.copy()}, gamma=0.9).differences
    assert table.to_numpy().tolist() == [["a", "b", 0, 0, 0, 0]]


@pytest.mark.parametrize("episodes", [100, 2000])
def test_the_paired_interval_covers_the_true_difference(episodes):
    env, model = world(LAKE)
    logging, policy, runs = near_optimal(model, 0.5), near_optimal(model, 0.2), 60
    truth = np.subtract(*(lpope.solve(model, p, gamma=0.95).value for p in (policy, logging)))
    misses = 0
    for seed in range(runs):
        logs = lpope.collect(env, logging, episodes=episodes, seed=seed)
        result = lpope.compare(logs, {"new": policy, "old": "logged"}, gamma=0.95)
        low, high = result.difference("new", "old").confidence_interval()
        misses += not low <= truth <= high
    assert misses <= most_misses(runs)


def test_a_difference_that_rests_on_rare_rewards_in_a_minority_state_is_covered():
    state, action = np.repeat([0, 1, 1], [2000, 40, 40]), np.repeat([0, 0, 1], [2000, 40, 40])
    chance, runs, misses = np.array([[0.5, 0.0], [0.05, 0.002]]), 100, 0
    for seed in range(runs):
        reward = np.random.default_rng(seed).random(len(state)) < chance[state, action]
        frame = pd.DataFrame({"state": state, "action": action, "reward": reward * 1.0})
        frame = frame.assign(episode=frame.index, next_state=2, terminated=True)
        result = lpope.compare(frame, {"a": {0: 0, 1: 0}, "b": {0: 0, 1: 1}}, gamma=1)
        low, high = result.difference("a", "b").confidence_interval()
        misses += not low <= 80 / 2080 * 0.048 <= high
    assert misses <= most_misses(runs)


def test_errors_name_the_policy():
    with pytest.raises(lpope.InputError, match="partial: The policy reaches"):
        lpope.compare(FRAME, {"fine": FIRST, "partial": {0: 0}}, gamma=0.9)
    with pytest.raises(lpope.InputError, match="must be a dict"):
        lpope.compare(FRAME, [FIRST], gamma=0.9)
