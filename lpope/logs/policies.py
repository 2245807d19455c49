"""Reads a policy from a table or a file."""

from typing import Any

import pandas as pd


def read_policy_table(source: Any) -> pd.DataFrame:
    """The policy as a table with the columns state, action and probability."""
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    frame = frame if "probability" in frame else frame.assign(probability=1.0)
    return frame[["state", "action", "probability"]]
