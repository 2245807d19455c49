"""Samples, and the estimands written out by hand. Nothing here uses lpope."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.stats import binom

ROLES = {"treatment": "a", "outcome": "y", "covariates": ["x"]}
STAGES = {"stages": [(["x0"], "a0"), (["x1"], "a1")], "outcome": "y"}


def cells(n=300, seed=0):
    """Three cells that confound a treatment whose effect is 1. E[Y(1)] is 3."""
    rng = np.random.default_rng(seed)
    x = rng.integers(3, size=n)
    a = rng.binomial(1, 0.3 + 0.2 * x)
    return pd.DataFrame({"x": x, "a": a, "y": 2 * x + a + (1 + x / 2) * rng.normal(size=n)})


def smooth(n=300, seed=0):
    """A curved confounder of a treatment whose effect is 1. E[Y(1)] is 2."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n)
    a = rng.binomial(1, 0.3 + 0.5 * x**2)
    return pd.DataFrame({"x": x, "a": a, "y": 3 * x**2 + a + rng.normal(size=n)})


def staged(n=2000, stages=2, seed=0):
    """Binary covariates and treatments that depend on the stage before, and a count outcome."""
    rng = np.random.default_rng(seed)
    columns, x, a, total = {}, 0, 0, 0
    for t in range(stages):
        x = columns[f"x{t}"] = rng.binomial(1, 0.3 + 0.2 * x + 0.3 * a, n)
        a = columns[f"a{t}"] = rng.binomial(1, 0.4 + 0.3 * x - 0.1 * a)
        total += x + a * x
    return pd.DataFrame(columns).assign(y=total + rng.integers(2, size=n))


def enough(covered):
    """Whether so many covering intervals are plausible for a true rate of 95%."""
    return sum(covered) >= binom.ppf(0.005, len(covered), 0.95)


def covers(estimate, truth):
    low, high = estimate.confidence_interval()
    return low <= truth <= high


def aipw(data, level=1):
    """Each row's AIPW score, with cell averages as the nuisances."""
    got = data["a"] == level
    e = got.groupby(data["x"]).transform("mean")
    mu = data["y"].where(got).groupby(data["x"]).transform("mean")
    return (mu + got * (data["y"] - mu) / e).to_numpy()


def sequential_scores(data, rule, t=0):
    """The g-formula of these rows by recursion, and each row's sequential doubly robust score."""
    if f"x{t}" not in data:
        return data["y"].mean(), data["y"].astype(float)
    value, scores = 0.0, pd.Series(0.0, data.index)
    for x, cell in data.groupby(f"x{t}"):
        kept = cell[cell[f"a{t}"] == rule(t, x)]
        q, later = sequential_scores(kept, rule, t + 1)
        value += q * len(cell) / len(data)
        scores[cell.index] = q
        scores[kept.index] += (later - q) * len(cell) / len(kept)
    return value, scores


def upper_scores(data, odds):
    """Each row's score for the upper bound: A Y + (1 − A) ρ + A (1 − e) / e × (R − ρ)."""
    tau, a, y, x = odds / (1 + odds), data["a"], data["y"], data["x"]
    q = x.map(y[a == 1].groupby(x).agg(lambda v: np.quantile(v, tau, method="inverted_cdf")))
    r = y / odds + (1 - 1 / odds) * (q + (y - q).clip(lower=0) / (1 - tau))
    e, rho = a.groupby(x).transform("mean"), r.where(a == 1).groupby(x).transform("mean")
    return (a * y + (1 - a) * rho + a * (1 - e) / e * (r - rho)).to_numpy()


def bound_by_program(data, odds, sign=1, constraints=(), among_treated=False):
    """The paper's program in W, and T ≥ |W − 1|, with a weight for each treated row.

    A constraint is (limit, linear, absolute), the last two with a value for each treated row.
    """
    treated = data[data["a"] == 1]
    e = data.groupby("x")["a"].transform("mean")[treated.index].to_numpy()
    size = len(e)
    share = np.full(size, 1 / size) if among_treated else 1 / e / len(data)
    member, one = pd.get_dummies(treated["x"]).to_numpy(float).T, np.eye(size)
    rows, limits = [np.block([[one, -one], [-one, -one]])], [np.repeat([1.0, -1.0], size)]
    for limit, linear, absolute in constraints:
        rows.append(np.append(linear, absolute) / size)
        limits.append([limit + np.mean(linear)])
    result = linprog(
        np.append(-sign * share * treated["y"], np.zeros(size)),
        np.vstack(rows),
        np.concatenate(limits),
        np.hstack([member, 0 * member]),
        member.sum(axis=1),
        [*zip(e + (1 - e) / odds, e + (1 - e) * odds, strict=True), *[(0, None)] * size],
    )
    return -sign * result.fun
