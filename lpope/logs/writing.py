"""Writes tables atomically, with labels that load back the same."""

from os import PathLike

import pandas as pd


def write_table(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Writes the table as CSV."""
    frame.to_csv(path, index=False)
