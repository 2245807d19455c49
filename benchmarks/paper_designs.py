"""The simulated designs of "Data-Driven Influence Functions for Optimization-Based Causal
Inference", and their true values by numerical integration. Nothing here uses lpope."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import norm, qmc

ODDS_RATIO = 1.65


def piecewise_mean(x, a):
    """E[Y | A, X] in the design for the mean outcome."""
    pieces = [-5 * a * x + 3 * (2 * a - 1), 5 * a * x + 3, -5 * a * x]
    return np.select([x < 0.25, x < 0.5, x < 0.75], pieces, 5 * a * x)


def piecewise_sample(n, rng):
    """The design for the mean outcome, with a logistic propensity and standard normal noise."""
    x = rng.uniform(size=n)
    a = rng.binomial(1, expit(np.sin(20 * x) + 0.5))
    return pd.DataFrame({"x": x, "a": a, "y": piecewise_mean(x, a) + rng.normal(size=n)})


def piecewise_truth():
    """E[Y(1)]. The midpoint rule is exact on each linear piece."""
    return float(piecewise_mean((np.arange(4) + 0.5) / 4, 1).mean())


def _index(x):
    return np.clip(2 * (expit(0.2 * x) - 0.5), 0, 1).mean(axis=1)


def _propensity(index):
    return expit(-1.4 + 2.8 * index)


def _mean(index, a):
    return 1 + a + (0.5 + a) * index + (0.3 + 0.2 * a) * np.sin(3 * np.pi * index)


def _deviation(index, a):
    return 0.8 - 0.3 * a + (1.5 + a) * index


def covariate_names(dimensions):
    return [f"x{j}" for j in range(dimensions)]


def sensitivity_sample(n, dimensions, rng):
    """The design for the sensitivity bounds: uniform in one dimension, and normal in more."""
    x = rng.uniform(-2, 2, (n, 1)) if dimensions == 1 else rng.normal(size=(n, dimensions))
    index = _index(x)
    a = rng.binomial(1, _propensity(index))
    y = rng.normal(_mean(index, a), _deviation(index, a))
    return pd.DataFrame(x, columns=covariate_names(dimensions)).assign(a=a, y=y)


def sensitivity_truth(dimensions):
    """The true bounds, and the upper bound under other readings of the paper's formulas.

    For a normal outcome the bound at x is μ ± (1 − e)(Λ − 1/Λ) σ φ(Φ⁻¹(Λ / (1 + Λ))).
    """
    uniform = qmc.Sobol(dimensions, seed=0).random_base2(16)
    index = _index(4 * uniform - 2 if dimensions == 1 else norm.ppf(uniform))
    e, mean, deviation = _propensity(index), _mean(index, 1), _deviation(index, 1)
    odds = ODDS_RATIO
    margin = (1 - e) * (odds - 1 / odds) * deviation * norm.pdf(norm.ppf(odds / (1 + odds)))
    # With the scale t free, only β / α binds, and the bound is the fixed point of a weighted mean.
    alpha, beta, z = e + (1 - e) / odds, e + (1 - e) * odds, np.zeros_like(e)
    for _ in range(20):
        z = (beta - alpha) * norm.pdf(z) / (alpha + (beta - alpha) * norm.sf(z))
    return {
        "lower": float(np.mean(mean - margin)),
        "upper": float(np.mean(mean + margin)),
        "upper, over the treated": float(np.average(mean + margin, weights=e)),
        "upper, scale t free": float(np.mean(mean + deviation * z)),
        "upper, over the treated, scale t free": float(np.average(mean + deviation * z, weights=e)),
    }


def efficient_upper(data):
    """The one-step upper bound given the true propensity and outcome law, which no user has."""
    index, a, y = _index(data.to_numpy()[:, :-2]), data["a"], data["y"]
    e, mean, deviation = _propensity(index), _mean(index, 1), _deviation(index, 1)
    odds = ODDS_RATIO
    z = norm.ppf(odds / (1 + odds))
    q, rho = mean + deviation * z, mean + (odds - 1 / odds) * deviation * norm.pdf(z)
    r = y / odds + (1 - 1 / odds) * (q + (1 + odds) * np.maximum(y - q, 0))
    return np.mean(a * y + (1 - a) * rho + a * (1 - e) / e * (r - rho))


def budget_truth(budget):
    """The upper bound in one dimension when also E[|W − 1| | A = 1] ≤ budget, for one that binds.

    At a price ν for the budget, W is largest where the standard score exceeds some t, least where
    it is below t − 2 ν e / σ, and 1 between. Bisection finds the t at which W averages 1.
    """
    index = _index(np.linspace(-2, 2, 4001)[1::2, None])
    e, mean, deviation = _propensity(index), _mean(index, 1), _deviation(index, 1)
    up, down = ODDS_RATIO - 1, 1 - 1 / ODDS_RATIO

    def spent_and_bound(price):
        gap, t = 2 * price * e / deviation, np.zeros_like(e)
        for step in 8 / 2 ** np.arange(45):
            t += step * np.sign(up * norm.sf(t) - down * norm.cdf(t - gap))
        spent = np.average((1 - e) * 2 * up * norm.sf(t), weights=e)
        margin = (1 - e) * deviation * (up * norm.pdf(t) + down * norm.pdf(t - gap))
        return spent, float(np.mean(mean + margin))

    return spent_and_bound(brentq(lambda price: spent_and_bound(price)[0] - budget, 0, 10))[1]
