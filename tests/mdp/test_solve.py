import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpope
from tests.oracles import Dense, random_mdp, random_policy, seeds
from tests.worlds import frame_of, matrix_of, model_of, world

ROUTES = [("highs", "occupancy"), ("highs", "value"), ("iteration", "occupancy")]
routes = st.sampled_from([{"solver": solver, "form": form} for solver, form in ROUTES])
gammas = st.sampled_from([0.0, 0.5, 0.95, 0.999, 1.0])
problems = st.builds(
    random_mdp, seeds, st.integers(1, 5), st.integers(1, 3), density=st.sampled_from([0.2, 1.0])
)


@pytest.mark.parametrize(("solver", "form"), ROUTES)
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("FrozenLake-v1", 0.542026),
        ("FrozenLake8x8-v1", 0.414640),
        ("CliffWalking-v1", -12.247898),
        ("CliffWalkingSlippery-v1", -46.352672),
        ("Taxi-v4", 6.327464),
    ],
)
def test_toy_text_optima(name, value, solver, form):
    solution = lpope.solve(world(name)[1], gamma=0.99, solver=solver, form=form)
    assert solution.value == pytest.approx(value, abs=1e-6)
    assert solution.normalized_value == pytest.approx(value / 100, abs=1e-8)
    assert solution.duality_gap < 1e-8


@given(problems, gammas, routes)
def test_the_optimum_is_the_best_of_all_deterministic_policies(dense, gamma, route):
    solution, values = lpope.solve(model_of(dense), gamma=gamma, **route), dense.enumerated(gamma)
    policy = matrix_of(solution.policy, dense.rewards.shape)
    assert solution.value == pytest.approx(dense.initial @ values, abs=1e-8)
    assert solution.state_values.to_numpy() == pytest.approx(values, abs=1e-8)
    assert dense.values(policy, gamma) == pytest.approx(values, abs=1e-8)
    assert solution.occupancy.to_numpy() == pytest.approx(dense.occupancy(policy, gamma), abs=1e-8)


@given(problems, gammas, routes, seeds)
def test_a_fixed_policy_solves_its_linear_system(dense, gamma, route, seed):
    policy = random_policy(seed, dense)
    solution = lpope.solve(model_of(dense), policy, gamma=gamma, **route)
    assert solution.value == pytest.approx(dense.value(policy, gamma), abs=1e-8)
    assert solution.state_values.to_numpy() == pytest.approx(dense.values(policy, gamma), abs=1e-8)
    assert solution.occupancy.to_numpy() == pytest.approx(dense.occupancy(policy, gamma), abs=1e-8)


@given(problems, routes, st.sampled_from([1e-9, 1e9]))
def test_the_size_of_the_rewards_does_not_matter(dense, route, scale):
    scaled = model_of(replace(dense, rewards=scale * dense.rewards))
    values = lpope.solve(scaled, gamma=0.95, **route).state_values / scale
    assert values.to_numpy() == pytest.approx(dense.enumerated(0.95), abs=1e-8)


def test_states_that_are_never_visited_still_get_their_best_action():
    moves = np.zeros((2, 2, 2))
    moves[0, :, 0] = moves[1, :, 1] = 1
    model = lpope.MDP(moves, [[1, 0], [2, 5]], [1, 0])
    solution = lpope.solve(model, gamma=0.5, solver="highs")
    assert solution.state_values.tolist() == pytest.approx([2, 10])
    assert solution.policy.act(1) == 1


def loop(reward):
    """One state, where action 0 stays and action 1 ends the episode with a reward of 1."""
    return model_of(Dense(np.array([[[1.0], [0.0]]]), np.array([[reward, 1.0]]), np.ones(1), []))


@pytest.mark.parametrize("reward", [0.0, -1.0])
def test_without_discount_the_optimal_policy_is_one_that_ends(reward):
    solution = lpope.solve(loop(reward), gamma=1)
    assert (solution.value, solution.policy.act(0)) == (1, 1)


def test_without_discount_endless_policies_are_refused():
    with pytest.raises(lpope.InputError, match=r"never ends.*state 0"):
        lpope.solve(loop(0.0), {0: 0}, gamma=1)
    with pytest.raises(lpope.InputError, match="infinite"):
        lpope.solve(loop(0.1), gamma=1)


@pytest.mark.parametrize("gamma", [-0.1, 1.01, np.nan, "0.9", None, True])
def test_gamma_out_of_range_is_refused(gamma):
    with pytest.raises(lpope.InputError, match="gamma must be a number from 0 to 1"):
        lpope.solve(loop(0.0), gamma=gamma)


def test_misspelt_options_are_refused():
    with pytest.raises(lpope.InputError, match="solver must be one of"):
        lpope.solve(loop(0.0), gamma=0.9, solver="high")
    with pytest.raises(lpope.InputError, match="from_env"):
        lpope.solve("FrozenLake-v1", gamma=0.9)


def test_a_fitted_model_warns_where_the_value_is_a_guess():
    model = lpope.fit(frame_of([("a", "go", 1, "b"), ("b", "stop", 2, "end")]))
    assert lpope.solve(model, gamma=1).value == pytest.approx(3)
    with pytest.warns(lpope.ReliabilityWarning, match="never logged in state 'b'"):
        lpope.solve(model, {"a": "go", "b": "go"}, gamma=1)


@pytest.mark.parametrize("solver", ["highs", "iteration"])
def test_solutions_can_be_pickled(solver):
    solution = lpope.solve(world("FrozenLake-v1")[1], gamma=0.9, solver=solver)
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.occupancy.to_numpy() == pytest.approx(solution.occupancy.to_numpy())
