"""The door through which every log comes in."""

from typing import Any

import numpy as np
import pandas as pd

from lpope.logs.labels import as_labels
from lpope.logs.logs import Logs
from lpope.logs.rows import Rows

_STANDARD = ["episode", "step", "state", "action", "reward", "next_state", "terminated"]


def read_logs(source: Any, *, columns: Any = None, terminal_states: Any = None) -> Logs:
    """Reads a clean DataFrame or CSV file."""
    if isinstance(source, Logs):
        return source
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    frame = frame.rename(columns={name: role for role, name in (columns or {}).items()})
    episode, ids = pd.factorize(frame["episode"])
    state, states = pd.factorize(pd.concat([frame["state"], frame["next_state"]]))
    action, actions = pd.factorize(frame["action"])
    extra = frame.drop(columns=[*_STANDARD, "truncated", "propensity"], errors="ignore")
    rows = Rows(
        as_labels(ids),
        episode,
        np.arange(len(frame)) - np.searchsorted(episode, episode),
        state[: len(frame)],
        action,
        frame["reward"].to_numpy(float),
        state[len(frame) :],
        frame["terminated"].to_numpy(bool) | frame["next_state"].isin(terminal_states or []).values,
        frame["truncated"].to_numpy(bool),
        frame["propensity"].to_numpy(float) if "propensity" in frame else None,
        {name: extra[name].to_numpy(float) for name in extra},
    )
    return Logs.from_rows(rows, as_labels(states), as_labels(actions))
