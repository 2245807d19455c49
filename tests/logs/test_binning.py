"""Continuous observations and oversized logs are refused, and binning makes them usable."""

import numpy as np
import pandas as pd
import pytest

import lpope
from tests.logs.samples import estimate, mentions, near, refusal, relabelled


@pytest.fixture
def blurred(frame):
    """The log with noise of less than 0.4 on every state."""
    noise = np.random.default_rng(0).uniform(-0.4, 0.4, len(frame) + 1)
    return frame.assign(state=frame["state"] + noise[:-1], next_state=frame.next_state + noise[1:])


def test_continuous_states_are_refused_with_a_pointer_to_binning(blurred, path):
    blurred.to_csv(path)
    assert mentions(refusal(path), "logs.csv", "look continuous", "lpope.discretize")
    assert "look continuous" in refusal(path, stream=True)
    arrays = {"observations": np.random.default_rng(0).random((99, 4)), "actions": [0] * 99}
    assert "look continuous" in refusal(arrays | {"rewards": [1] * 99, "terminals": [1] * 99})


def test_continuous_actions_are_refused(frame, blurred):
    assert "The actions in" in refusal(frame.assign(action=blurred["state"]))


def test_a_large_continuous_file_is_refused_from_its_first_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("lpope.logs.sources.formats.BATCH_ROWS", 50_000)
    state = np.random.default_rng(0).random(100_001)
    flags = np.where(np.arange(len(state)) < 100_000, 1, 7)  # The last batch would be refused too.
    rows = pd.DataFrame({"state": state, "action": 0, "reward": 0, "terminated": flags})
    rows.to_parquet(tmp_path / "logs.parquet")
    assert "look continuous" in refusal(tmp_path / "logs.parquet")


def test_images_are_refused():
    arrays = {"observations": np.zeros((9, 84, 84), np.uint8), "actions": [0] * 9}
    assert mentions(refusal(arrays), "'observations'", "7,056 numbers", "lpope.discretize")


def test_too_many_pairs_are_refused():
    ids = np.arange(10_001)
    rows = pd.DataFrame({"state": ids, "action": ids, "reward": 0, "terminated": True})
    assert mentions(refusal(rows), "10,001 states", "100,000,000 pairs", "Take ids")


def test_binned_logs_give_the_clean_estimate(blurred, clean):
    bins = lpope.discretize(blurred["state"], bins=[[0.5, 1.5, 2.5, 3.5, 4.5]])
    binned = blurred.assign(state=bins(blurred["state"]), next_state=bins(blurred["next_state"]))
    assert estimate(binned) == near(clean)


def test_several_coordinates_give_tuples(frame, clean):
    now, later = (np.column_stack(divmod(frame[x], 3)) + 0.1 for x in ("state", "next_state"))
    bins = lpope.discretize(now)
    policy = relabelled(frame, [divmod(x, 3) for x in range(6)])[1]
    assert estimate(frame.assign(state=bins(now), next_state=bins(later)), policy) == near(clean)
    assert bins([7.0, -7.0]) == (1, 0)


def test_bins_are_equally_full_and_leave_missing_values_missing():
    bins = lpope.discretize(np.arange(100.0) ** 2, bins=4)
    assert np.bincount(bins(np.arange(100.0) ** 2)).tolist() == [25] * 4
    assert bins([-1, np.nan, 1e9]).tolist() == [0, None, 3]


def test_columns_are_matched_by_name():
    table = pd.DataFrame({"x": [0.0, 1.0], "y": [10.0, 20.0]})
    bins = lpope.discretize(table, {"y": [15], "x": [0.5]})
    assert bins(table[["y", "x"]]).tolist() == bins(table).tolist() == [(0, 0), (1, 1)]
    assert bins(table.add_prefix("next_")).tolist() == [(0, 0), (1, 1)]


@pytest.mark.parametrize("bins", [0, 2.5, [[2, 1]], [0.1, 0.5], {"speed": 3}])
def test_bad_bins_are_refused(bins):
    assert "bins" in refusal([0.1, 0.2, 0.3], lpope.discretize, bins=bins)
