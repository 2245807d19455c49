"""Functionals as a user would write them, and samples for them."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog


def normal(n=200, seed=0):
    return pd.DataFrame({"y": np.random.default_rng(seed).normal(1, 2, n)})


def mean(support, p):
    return p @ support["y"].to_numpy()


def variance(support, p):
    y = support["y"].to_numpy()
    return p @ (y - p @ y) ** 2


def median(support, p):
    order = np.argsort(support["y"].to_numpy())
    return np.interp(0.5, np.cumsum(p[order]) - p[order] / 2, support["y"].to_numpy()[order])


def adjusted_mean(support, p):
    """Σₓ p(x) E[Y | A = 1, x]."""
    cell = pd.factorize(support["x"])[0]
    treated = p * support["a"].to_numpy()
    means = np.bincount(cell, treated * support["y"].to_numpy()) / np.bincount(cell, treated)
    return np.bincount(cell, p) @ means


def newsvendor(support, p):
    """The best expected profit from buying stock at 2 and selling it at 5, as a linear program."""
    size = len(p)
    sales_within_stock = np.hstack([-np.ones((size, 1)), np.eye(size)])
    bounds = [(0, None), *((0, demand) for demand in support["demand"])]
    return -linprog(np.append(2, -5 * p), sales_within_stock, np.zeros(size), bounds=bounds).fun
