"""The error, coverage and width of every estimator, against exact values."""

import contextlib
import io
from functools import cache

import gymnasium
import numpy as np

import lpope
from benchmarks.common import arguments, environment, header, optimal_matrix, replicate, row
from lpope_envs import ExactModel, TabularEnv

SEPSIS = "ICU-Sepsis"
SETTINGS = [
    (name, episodes)
    for name, sizes in [
        ("FrozenLake", (50, 500, 5000)),
        ("FrozenLake8x8", (50, 500, 5000)),
        ("CliffWalking", (20, 200, 2000)),
        ("Slippery CliffWalking", (20, 200, 2000)),
        ("Taxi", (100, 1000, 10_000)),
        ("Rainy Taxi", (100, 1000, 10_000)),
        (SEPSIS, (1000, 10_000, 50_000)),
    ]
    for episodes in sizes
]
ESTIMATORS = ["lpope", "Bootstrap", "IS", "PDIS", "SNIS", "SNPDIS", "DR", "MIS"]


def sepsis():
    """The package's model as a table of outcomes, which `collect` samples in bulk."""
    with contextlib.redirect_stderr(io.StringIO()):  # It imports gym, which prints a notice.
        import icu_sepsis  # noqa: F401
    core = gymnasium.make("Sepsis/ICU-Sepsis-v2").unwrapped
    moves, rewards, initial = (core.dynamics[name] for name in ("tx_mat", "r_mat", "d_0"))
    state, action, following = outcomes = np.nonzero(moves)
    table = ExactModel(
        state, action, moves[outcomes], following, rewards[outcomes], following >= 713, initial
    )
    clinicians = core.expert_policy.copy()
    clinicians[713:, 0] = 1.0
    return TabularEnv(table), clinicians


@cache
def problem(name):
    """The environment, γ, the logging policy, the target and its exact value."""
    if name == SEPSIS:
        (env, logging), gamma = sepsis(), 1.0
        model = lpope.MDP.from_env(env)
        target = (logging + optimal_matrix(model, gamma)) / 2
    else:
        (env, model), gamma = environment(name), 0.95
        logging, target = (optimal_matrix(model, gamma, noise) for noise in (0.3, 0.1))
    return env, gamma, logging, target, lpope.solve(model, target, gamma=gamma).value


def run(setting, seed):
    env, gamma, logging, target, value = problem(setting[0])
    logs = lpope.collect(env, logging, episodes=setting[1], seed=seed)
    table = lpope.baselines(logs, target, gamma=gamma, resamples=100, seed=seed).values
    return table[["value", "low", "high"]].to_numpy().T - value


def rmse(error, _low, _high):
    found = np.sqrt(np.nanmean(error**2, axis=0))
    return [f"**{e:.2g}**" if e <= 1.001 * found.min() else f"{e:.2g}" for e in found]


def coverage(_error, low, high):
    return [f"{share:.0%}" for share in ((low <= 0) & (high >= 0)).mean(axis=0)]


def width(_error, low, high):
    return [f"{width:.2g}" for width in np.median(high - low, axis=0)]


if __name__ == "__main__":
    studies = list(replicate(run, SETTINGS, arguments(__doc__, 100)))
    for title, measure in (("RMSE", rmse), ("Coverage", coverage), ("Median width", width)):
        header(title, "Episodes", *ESTIMATORS)
        for (name, episodes), results in studies:
            row(name, f"{episodes:,}", *measure(*results.transpose(1, 0, 2)))
        print()
