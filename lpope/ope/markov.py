"""A test of the Markov assumption: does the previous state predict the Bellman residual?"""

import numpy as np
import pandas as pd
from scipy import special

from lpope.ope.terms import Terms

_MOST_ROWS = 500_000
# So low that Markov logs almost never raise the alarm, while ample logs that hide state still do.
ALARM = 1e-4


def markov_p_value(terms: Terms) -> float | None:
    """The p-value of a χ² test on the pairs that the policy uses; None if the logs can't give one.

    Within each pair, the residuals that follow one previous state should average zero. Only sets
    large enough for that average to be near normal, given the pair's kurtosis, take part.
    """
    task = terms.solved.task
    if not task.logs.has_episodes:
        return None
    rows, part = task.logs.rows("The Markov check"), slice(_MOST_ROWS)
    state, action = rows.state[part].astype(np.int64), rows.action[part]
    n_states, n_actions = task.tally.shape
    previous = np.where(rows.step[part] > 0, np.roll(state, 1), n_states)
    used = terms.solved.occupancy[state, action] > 0
    if not used.any():
        return None
    outcomes = terms.row_outcomes(rows, part)[used]
    pair = pd.factorize((state * n_actions + action)[used])[0]
    sizes = np.bincount(pair)
    residuals = outcomes - (np.bincount(pair, outcomes) / sizes)[pair]
    spread = np.sqrt(np.bincount(pair, residuals**2) / sizes)
    varies = spread > 1e-9 * np.abs(outcomes).max()
    scores = residuals / np.where(varies, spread, np.inf)[pair]
    kurtosis = np.bincount(pair, np.square(scores * scores)) / sizes

    history, keys = pd.factorize(pair * (n_states + 1) + previous[used])
    owner, counts = keys // (n_states + 1), np.bincount(history)
    tested = varies[owner] & (counts >= 10 * kurtosis[owner]) & (counts < sizes[owner])
    if not tested.any():
        return None
    statistic = (np.bincount(history, scores) ** 2 / counts)[tested].sum()
    freedom = (1 - counts / sizes[owner])[tested].sum()
    return float(special.chdtrc(max(freedom, 1.0), statistic))


def markov_doubts(p_value: float | None) -> list[str]:
    """The warning, if the test rejects."""
    if p_value is None or p_value >= ALARM:
        return []
    return [
        "The logs don't look Markov: the previous state predicts what follows a state and action "
        f"(p = {max(p_value, 1e-300):.0e}). The estimate may be biased, and no interval covers "
        "that. Add the missing history to the state; meanwhile cluster the standard errors by "
        "episode and check against importance sampling in the baselines."
    ]
