"""Kernels as probabilities on a grid.

A point between two grid points is shared between them so as to keep its mean. A kernel is shared
out point by point in the same way, which has a closed form.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from lpope.estimate import Array


def _uniform_overshoot(u: Array) -> Array:
    return np.asarray(np.maximum(1 - u, 0) ** 2 / 4)


def _gaussian_overshoot(u: Array) -> Array:
    return np.asarray(np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi) - u * ndtr(-u))


# E(U − u)₊ at u ≥ 0, for U uniform on [−1, 1] or standard normal.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "uniform": _uniform_overshoot,
    "gaussian": _gaussian_overshoot,
}


def on_grid(centres: Array, grid: Array, width: float = 0.0, kernel: str = "uniform") -> Array:
    """The law of Z = centre + width × U on the grid, one row for each centre.

    The probability of a grid point is the change there in the slope of t ↦ E(t − Z)₊. Mass beyond
    the grid goes to its ends.
    """
    offsets, gaps = grid - centres[:, None], np.diff(grid)
    weights = np.diff(np.clip(offsets[:, 1:] / gaps, 0, 1), prepend=0, append=1)
    if width > 0:
        # E(t − Z)₊ = (t − centre)₊ + overshoot. Differencing the parts apart keeps the far tails.
        overshoot = width * KERNELS[kernel](np.abs(offsets) / width)
        weights += np.diff(np.diff(overshoot) / gaps, prepend=0, append=0)
    return np.asarray(np.maximum(weights, 0))


def grid_for(values: Array, points: int) -> Array:
    """A grid over the range of the values: half its density is even, and half follows the data.

    It follows only a few quantiles, since ragged gaps make a quantile's derivative ragged too.
    Values that repeat, and are few enough, are their own grid.
    """
    distinct = np.unique(values)
    if len(distinct) <= min(points, len(values) / 2):
        return distinct
    levels = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2
    knots = np.quantile(distinct, levels)
    position = levels + (knots - knots[0]) / np.ptp(knots)
    return np.unique(np.interp(np.linspace(0, 2, points), position, knots))


def silverman_factor(rows: int, dimensions: int) -> float:
    """Silverman's bandwidth in standard deviations: (4 / ((d + 2) n)) ^ (1 / (d + 4))."""
    return float((4 / ((dimensions + 2) * rows)) ** (1 / (dimensions + 4)))
