import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import lpope
from tests.worlds import world

NAMES = ["FrozenLake", "CliffWalking", "RiverSwim", "HazardGrid", "RandomCMDP"]


@pytest.mark.parametrize("name", NAMES)
def test_gymnasium_accepts_it_and_each_step_reports_a_cost(name):
    env = gymnasium.make(f"lpope/{name}-v0")
    check_env(env.unwrapped)
    env.reset(seed=0)
    assert env.step(1)[4]["cost"] >= 0


@pytest.mark.parametrize("name", NAMES)
def test_stepping_earns_what_the_exact_model_says(name):
    env, model = world(f"lpope/{name}-v0")
    exact = lpope.solve(model, "uniform", gamma=0.8, constraints=lpope.cost("cost") <= 0)
    frame = lpope.collect(gymnasium.Wrapper(env), episodes=400, seed=0, max_steps=45).to_frame()
    totals = (
        frame[["reward", "cost"]].mul(0.8 ** frame["step"], axis=0).groupby(frame["episode"]).sum()
    )
    expected = np.array([exact.value, exact.constraints["total"].iloc[0]])
    assert (np.abs(totals.mean() - expected) < 4 * totals.sem() + 2e-3).all()


def test_with_gymnasiums_settings_the_cliff_is_gymnasiums():
    ours = world("lpope/CliffWalking-v0", slip=2 / 3, fall_reward=-100)[1]
    theirs = world("CliffWalkingSlippery-v1")[1]
    assert abs(ours.transitions - theirs.transitions).max() < 1e-12
    assert ours.rewards == pytest.approx(theirs.rewards)


@pytest.mark.parametrize("size", [2, 9])
def test_a_grid_without_slips_is_crossed_in_its_shortest_way(size):
    model = world("lpope/HazardGrid-v0", size=size, slip=0)[1]
    assert lpope.solve(model, gamma=1).value == pytest.approx(-2 * (size - 1))


def test_the_layout_seed_fixes_a_random_problem():
    first, again, other = (
        lpope.MDP.from_env(gymnasium.make("lpope/RandomCMDP-v0", costs=2, layout_seed=seed))
        for seed in (0, 0, 1)
    )
    assert list(first.costs) == ["cost", "cost_2"]
    assert (first.rewards == again.rewards).all()
    assert (first.rewards != other.rewards).any()


@pytest.mark.parametrize(
    ("name", "option"), [("HazardGrid", "size"), ("RiverSwim", "length"), ("CliffWalking", "slip")]
)
def test_a_bad_option_is_refused(name, option):
    with pytest.raises(ValueError, match=option):
        gymnasium.make(f"lpope/{name}-v0", **{option: -1})
