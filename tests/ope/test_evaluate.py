import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lpope
from lpope import cost
from tests.oracles import delta_method, fitted, random_mdp, random_policy, sample, seeds
from tests.worlds import LAKE, frame_of, logs_of, model_of, near_optimal, world

DENSE = random_mdp(7, 3, 2, costs=1)
FRAME = sample(DENSE, 600, 0)
POLICY = random_policy(1, DENSE)


@given(seeds, st.sampled_from([0.0, 0.9, 1.0]))
def test_the_estimate_is_the_value_of_the_counted_model_with_no_correction(seed, gamma):
    dense = random_mdp(seed, 3, 2, ending=0.3)
    frame, policy = sample(dense, 150, seed, steps=5), random_policy(seed, dense)
    estimate = lpope.evaluate(frame, policy, gamma=gamma)
    low, high = estimate.confidence_interval()
    narrower = estimate.confidence_interval(0.5)
    assert estimate.value == pytest.approx(fitted(frame).value(policy, gamma), abs=1e-10)
    assert estimate.correction == pytest.approx(0, abs=1e-12)
    assert low < narrower.low < estimate.value < narrower.high < high
    best = lpope.evaluate(frame, "optimal", gamma=gamma)
    assert best.value == pytest.approx(fitted(frame).initial @ fitted(frame).enumerated(gamma))


def binding_limit():
    model = fitted(FRAME)
    free = np.vdot(model.program(0.9).x, model.costs[0])
    return (free + model.totals(np.eye(2)[model.costs[0].argmin(axis=1)], 0.9)[0]) / 2


@pytest.mark.parametrize("case", ["fixed", "optimal", "constrained", "cost"])
def test_the_standard_error_is_that_of_the_delta_method(case):
    limits = [binding_limit()] if case in ("constrained", "cost") else []
    policy = POLICY if case in ("fixed", "cost") else "optimal"
    functional = {
        "fixed": lambda model: model.value(POLICY, 0.9),
        "cost": lambda model: model.totals(POLICY, 0.9)[0],
    }.get(case, lambda model: -model.program(0.9, limits).fun)
    estimate = lpope.evaluate(
        FRAME, policy, gamma=0.9, constraints=[cost("c0") <= v for v in limits]
    )
    value, error = estimate.value, estimate.std_error
    if case == "cost":
        value, error = estimate.constraints[["estimate", "std_error"]].iloc[0]
    if case == "constrained":
        assert estimate.constraints["shadow_price"].iloc[0] > 0.1
    assert value == pytest.approx(functional(fitted(FRAME)))
    assert error == pytest.approx(delta_method(FRAME, functional), rel=2e-3)


def test_without_discount_the_logged_policy_is_worth_the_mean_return():
    returns = FRAME.groupby("episode")["reward"].sum()
    estimate = lpope.evaluate(FRAME, "logged", gamma=1, cluster=True)
    assert not FRAME["truncated"].any()
    assert estimate.value == pytest.approx(returns.mean())
    assert estimate.std_error == pytest.approx(returns.sem(), rel=2e-3)


def test_a_truncated_step_goes_on_and_a_terminated_one_does_not():
    frame = frame_of(*[[(0, 0, 1.0, 0)]] * 20)
    cut = frame.assign(terminated=False, truncated=True)
    assert lpope.evaluate(frame, "uniform", gamma=0.9).value == pytest.approx(1)
    assert lpope.evaluate(cut, "uniform", gamma=0.9).value == pytest.approx(10)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("policy", [POLICY, "optimal"])
def test_everything_scales_with_the_rewards(scale, policy):
    plain = lpope.evaluate(FRAME, policy, gamma=0.9)
    scaled = lpope.evaluate(FRAME.assign(reward=FRAME["reward"] * scale), policy, gamma=0.9)
    numbers = [(e.value, e.std_error, *e.confidence_interval()) for e in (plain, scaled)]
    assert np.array(numbers[1]) / scale == pytest.approx(numbers[0], rel=1e-6)


@pytest.mark.parametrize("policy", [POLICY, "optimal"])
def test_the_correction_shrinks_a_wrong_simulators_error_quadratically(policy):
    truth, errors = lpope.evaluate(FRAME, policy, gamma=0.9).value, []
    for share in (0.004, 0.002, 0.001):
        simulator = model_of(fitted(FRAME).blend(random_mdp(8, 3, 2, costs=1), share))
        estimate = lpope.evaluate(FRAME, policy, gamma=0.9, model=simulator)
        errors.append([estimate.plug_in - truth, estimate.value - truth])
    plug_in, corrected = np.array(errors).T
    assert plug_in[:-1] / plug_in[1:] == pytest.approx([2, 2], rel=0.05)
    assert corrected[:-1] / corrected[1:] == pytest.approx([4, 4], rel=0.05)
    assert abs(corrected[0]) < abs(plug_in[0]) / 20


@pytest.mark.parametrize("folds", [1, 5])
def test_the_correction_undoes_most_of_the_bias_of_smoothing(folds):
    def smoothed(logs):
        return lpope.fit(logs, smoothing=300)

    policy = np.eye(2)[DENSE.rewards.argmax(axis=1)]
    counted = lpope.evaluate(FRAME, policy, gamma=0.9).value
    options = {"gamma": 0.9, "model": smoothed, "folds": folds, "seed": 0}
    estimate = lpope.evaluate(FRAME, policy, **options)
    assert abs(estimate.value - counted) < abs(estimate.plug_in - counted) / 5
    assert estimate.value == lpope.evaluate(FRAME, policy, **options).value


def test_cross_fitting_never_shows_a_model_the_episodes_that_correct_it():
    seen = []

    def spy(logs):
        seen.append(set(logs.to_frame()["episode"]))
        return lpope.fit(logs)

    lpope.evaluate(FRAME, POLICY, gamma=0.9, model=spy, folds=3, seed=0)
    held_out = [set(range(600)) - part for part in seen]
    assert sorted(episode for part in held_out for episode in part) == list(range(600))


def test_a_simulator_too_wrong_to_repair_is_flagged_and_does_not_narrow_the_interval():
    env, model = world(LAKE)
    policy, slick = near_optimal(model, 0.0), world(LAKE, is_slippery=False)[1]
    logs = lpope.collect(env, near_optimal(model, 0.3), episodes=5000, seed=0)
    with pytest.warns(lpope.ReliabilityWarning, match="too far off"):
        estimate = lpope.evaluate(logs, policy, gamma=0.95, model=slick)
    low, high = estimate.confidence_interval()
    assert low < lpope.solve(model, policy, gamma=0.95).value < high


def test_each_constraint_of_a_fixed_policy_gets_a_verdict():
    total = fitted(FRAME).totals(POLICY, 0.9)[0]
    limits = [cost("c0") <= 2 * total, cost("c0") <= total + 1e-3, cost("c0") >= 2 * total]
    table = lpope.evaluate(FRAME, POLICY, gamma=0.9, constraints=limits).constraints
    assert table["met"].tolist() == [True, True, False]
    assert table["verdict"].tolist() == ["met", "unclear", "broken"]


def test_tied_actions_warn_and_clear_winners_do_not():
    def logs(gap):
        rewards = np.random.default_rng(0).normal(size=400)
        return frame_of(*[[(0, i % 2, r + gap * (i % 2), 1)] for i, r in enumerate(rewards)])

    with pytest.warns(lpope.ReliabilityWarning, match="tied within sampling noise in state 0"):
        lpope.evaluate(logs(0.0), "optimal", gamma=1)
    assert not lpope.evaluate(logs(1.0), "optimal", gamma=1).warnings


@pytest.mark.parametrize("policy", ["uniform", "optimal"])
def test_an_estimate_can_be_pickled_and_shown(policy):
    estimate = lpope.evaluate(logs_of(LAKE, 200), policy, gamma=0.95)
    copy = pickle.loads(pickle.dumps(estimate))
    assert copy.confidence_interval() == pytest.approx(estimate.confidence_interval())
    assert "95% interval" in repr(estimate)
    assert estimate._repr_html_().startswith("<pre>Value of")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"logs": FRAME.drop(columns="reward")}, "reward"),
        ({"logs": FRAME.assign(reward=FRAME["reward"].mask(FRAME.index == 17))}, "17"),
        ({"logs": FRAME[:0]}, "no transitions"),
        ({"logs": ""}, "file name is empty"),
        ({"policy": {0: 0}}, "reaches state 1, 2"),
        ({"gamma": 1.5}, "gamma"),
        ({"folds": 0}, "folds"),
        ({"folds": 2, "model": model_of(DENSE)}, "needs no folds"),
        ({"model": lambda logs: None}, "must return an MDP"),
        ({"model": lpope.MDP(**DENSE.arguments, states="abc")}, "no label in common"),
        ({"epsilon": 2.0}, "epsilon"),
        ({"reward_range": (1, 0)}, "reward_range"),
        ({"reward_range": (0, 0.1)}, "doesn't hold what was logged"),
        ({"constraints": cost("fuel") <= 1}, "no cost column 'fuel'"),
    ],
)
def test_bad_input_is_refused_with_the_cause(change, message):
    with pytest.raises(lpope.InputError, match=message):
        lpope.evaluate(**{"logs": FRAME, "policy": POLICY, "gamma": 0.9} | change)


def test_without_discount_a_policy_that_never_ends_is_refused():
    logs = logs_of("CliffWalking-v1", 100, max_episode_steps=200)
    with pytest.raises(lpope.InputError, match="never ends"):
        lpope.evaluate(logs, lambda state: 0, gamma=1)


def test_labels_do_not_change_the_estimate():
    names = pd.Series(["low", "NA", ("a", 1)])
    frame = FRAME.assign(
        state=FRAME["state"].map(names),
        next_state=FRAME["next_state"].map(names),
        action=FRAME["action"].map({0: "wait", 1: "act"}),
    )
    policy = {name: {"wait": p, "act": q} for name, (p, q) in zip(names, POLICY, strict=True)}
    expected = lpope.evaluate(FRAME, POLICY, gamma=0.9).confidence_interval()
    assert lpope.evaluate(frame, policy, gamma=0.9).confidence_interval() == pytest.approx(expected)
