"""The estimands as plug-in functionals: finite differences against influence functions."""

import numpy as np
import pandas as pd
import pytest

import lpope
from lpope.causal import AverageEffect, MeanOutcome, RegimeValue, SensitivityBound, WeightConstraint
from lpope.gateaux import KernelDensity, step_table
from tests.causal import oracles
from tests.causal.oracles import ROLES, STAGES, cells, smooth, staged

BUDGET = WeightConstraint.budget(0.12)
TILT = WeightConstraint(0.1, linear=lambda rows: rows["y"] * (rows["x"] > 0))
ONE_STAGE = {
    "mean": MeanOutcome(**ROLES),
    "effect": AverageEffect(**ROLES),
    "upper": SensitivityBound(**ROLES, odds_ratio=1.65),
    "lower": SensitivityBound(**ROLES, odds_ratio=1.65, side="lower", level=0),
    "treated": SensitivityBound(**ROLES, odds_ratio=1.65, population="treated"),
}
PROGRAMS = {
    "highs": SensitivityBound(**ROLES, odds_ratio=1.65, solver="highs"),
    "budget": SensitivityBound(**ROLES, odds_ratio=1.65, constraints=[BUDGET]),
    "two": SensitivityBound(**ROLES, odds_ratio=1.65, constraints=[BUDGET, TILT]),
    "lower treated budget": SensitivityBound(
        **ROLES, odds_ratio=1.65, constraints=[BUDGET], side="lower", population="treated"
    ),
}
REGIME = RegimeValue(**STAGES, regime=[1, lambda known: known["x1"]])


def scores(functional, data, epsilon):
    estimate = lpope.one_step(functional, data, epsilon=epsilon, check=False)
    return estimate.plug_in + estimate.influence


@pytest.mark.parametrize("epsilon", [1e-8, None])
@pytest.mark.parametrize(
    ("name", "oracle"),
    [
        ("mean", oracles.aipw),
        ("effect", lambda data: oracles.aipw(data) - oracles.aipw(data, 0)),
        ("upper", lambda data: oracles.upper_scores(data, 1.65)),
        ("lower", lambda d: -oracles.upper_scores(d.assign(a=1 - d["a"], y=-d["y"]), 1.65)),
    ],
)
def test_influence_values_are_the_ones_written_by_hand(name, oracle, epsilon):
    data = cells(120)
    assert scores(ONE_STAGE[name], data, epsilon) == pytest.approx(oracle(data), abs=1e-5)


@pytest.mark.parametrize("epsilon", [1e-9, None])
@pytest.mark.parametrize("stages", [1, 2, 3])
def test_regime_has_the_sequential_doubly_robust_influence_function(stages, epsilon):
    data = staged(3000, stages)
    functional = RegimeValue(
        stages=[(f"x{t}", f"a{t}") for t in range(stages)],
        outcome="y",
        regime=[1, *(lambda known, t=t: known[f"x{t}"] for t in range(1, stages))],
    )
    value, expected = oracles.sequential_scores(data, lambda t, x: x if t else 1)
    assert functional(data, np.full(3000, 1 / 3000)) == pytest.approx(value)
    assert scores(functional, data, epsilon) == pytest.approx(expected.to_numpy(), abs=1e-4)


@pytest.mark.parametrize("name", PROGRAMS)
def test_differences_through_highs_converge_to_the_influence_function_from_its_duals(name):
    error = step_table(PROGRAMS[name], cells(50), epsilons=[1e-7, 1e-5, 1e-3])["error"]
    assert error[0] < 1e-5
    assert error[0] < error[1] / 10 < error[2] / 100


@pytest.mark.parametrize("kernel", ["uniform", "gaussian"])
@pytest.mark.parametrize("name", [*ONE_STAGE, "regime", "budget"])
def test_differences_converge_as_epsilon_and_lambda_shrink(name, kernel):
    functional = {**ONE_STAGE, **PROGRAMS, "regime": REGIME}[name]
    data = smooth(24 if name == "budget" else 50)
    if name == "regime":
        data = staged(50).assign(x0=data["x"], y=data["y"])
    options = {"density": KernelDensity(points=10), "folds": 1, "kernel": kernel}
    errors = [
        step_table(functional, data, epsilons=[epsilon], smoothings=[width], **options)["error"][0]
        for epsilon, width in ((1e-2, 0.5), (1e-4, 0.05), (1e-8, 1e-4))
    ]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 1e-3


@pytest.mark.parametrize("name", [*ONE_STAGE, "regime", "budget"])
def test_correction_removes_most_of_the_bias_of_a_tilted_density(name):
    functional = {**ONE_STAGE, **PROGRAMS, "regime": REGIME}[name]
    data = staged() if name == "regime" else cells(1000).round()
    counts = data.value_counts()
    support, share = counts.index.to_frame(index=False), counts.to_numpy() / len(data)
    treated = support["a0" if name == "regime" else "a"].to_numpy()
    tilted = share * np.exp(0.08 * support["y"].to_numpy() * (1 + treated) - 0.4 * treated)
    estimate = lpope.one_step(
        functional, data, density=(support, tilted / tilted.sum()), check=False
    )
    target = functional(support, share)
    assert abs(estimate.plug_in - target) > 0.1
    assert abs(estimate.value - target) < abs(estimate.plug_in - target) / 4


def test_continuous_covariate_needs_a_smooth_density():
    with pytest.raises(lpope.InputError, match=r"KernelDensity\(given="):
        lpope.one_step(MeanOutcome(**ROLES), smooth())


def test_poor_overlap_warns_through_the_engine_too():
    data = smooth(150)
    data = pd.concat([data, data.assign(x=data["x"] + 4, a=0)])
    estimate = lpope.one_step(MeanOutcome(**ROLES), data, density=KernelDensity(given="x"))
    assert any("Poor overlap" in text for text in estimate.warnings)
