"""Large logs: time against a pandas group-by, growth with the rows, and memory when streaming.

    python -m benchmarks.large_logs [--only memory|stream|dask] [--rows N] [--file-rows N]

The files are written to the temporary folder one at a time, and deleted. The largest takes 4 GB.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

import lpope
from benchmarks.common import header, machine, quiet, row, timed

STATES, ACTIONS, GAMMA = 500, 4, 0.95
CELL = ["state", "action", "next_state", "terminated"]
BLOCK = 1_000_000
GROUP_BYS = {
    'groupby(cell)["reward"].agg(["count", "mean", "var"])': lambda frame: frame.groupby(CELL)[
        "reward"
    ].agg(["count", "mean", "var"]),
    "groupby(cell).size()": lambda frame: frame.groupby(CELL).size(),
}
# The command reports its own peak, as the system's count for a child includes its parent's.
COMMAND = """
import atexit, sys
atexit.register(lambda: print(open("/proc/self/status").read(), file=sys.stderr))
from lpope.cli import main
main()
"""


def walk(rows, seed=0):
    """Episodes of a random walk on a ring, 20 steps long on average, with noisy rewards."""
    rng = np.random.default_rng(seed)
    action = rng.integers(ACTIONS, size=rows)
    move = action + rng.integers(-3, 2, size=rows)
    terminated = rng.random(rows) < 0.05
    terminated[-1] = True
    first = np.append(True, terminated[:-1])
    episode, heads = np.cumsum(first) - 1, np.flatnonzero(first)
    moved = np.cumsum(move) - move
    state = (
        rng.integers(STATES, size=len(heads))[episode] + moved - moved[first][episode]
    ) % STATES
    return pd.DataFrame(
        {
            "episode": episode + seed * BLOCK,
            "step": np.arange(rows) - heads[episode],
            "state": state,
            "action": action,
            "reward": np.round(state / STATES + 0.1 * action + rng.normal(size=rows), 3),
            "next_state": (state + move) % STATES,
            "terminated": terminated,
            "truncated": np.zeros(rows, bool),
        }
    )


def estimate(logs):
    """The value of always taking action 1, and its interval."""
    result = lpope.evaluate(logs, np.ones(STATES, int), gamma=GAMMA)
    return result.value, *result.confidence_interval()


def in_memory(rows):
    """Time evaluate against group-bys of the same frame, and against a tenth of the rows."""
    frame, tenth = walk(rows), walk(rows // 10)
    ours = timed(lambda: estimate(frame), 5)[0]
    print(f"\nIn memory, best of 5, where cell = {CELL}\n")
    header("Work", "Rows", "Seconds", "Ratio of the first row to this", "Target")
    row("evaluate and its interval", f"{rows:,}", f"{ours:.2f}", "", "")
    for name, group_by in GROUP_BYS.items():
        theirs = timed(lambda work=group_by: work(frame), 5)[0]
        row(f"`{name}`", f"{rows:,}", f"{theirs:.2f}", f"{ours / theirs:.2f}", "2")
    small = timed(lambda: estimate(tenth), 5)[0]
    row("evaluate and its interval", f"{rows // 10:,}", f"{small:.2f}", f"{ours / small:.1f}", "12")
    shuffled = frame.sample(frac=1, random_state=0, ignore_index=True)
    print("\nThe same rows in random order, best of 3\n")
    header("Work", "Seconds", "Ratio of the first row to this", "Target")
    ours = timed(lambda: estimate(shuffled), 3)[0]
    row("evaluate and its interval", f"{ours:.2f}", "", "")
    for name, group_by in GROUP_BYS.items():
        theirs = timed(lambda work=group_by: work(shuffled), 3)[0]
        row(f"`{name}`", f"{theirs:.2f}", f"{ours / theirs:.2f}", "2")


def write(path, rows):
    """Write a log block by block."""
    schema = pa.Schema.from_pandas(walk(1))
    writer = parquet.ParquetWriter if path.suffix == ".parquet" else csv.CSVWriter
    with writer(path, schema) as file:
        for seed, start in enumerate(range(0, rows, BLOCK)):
            file.write_table(pa.Table.from_pandas(walk(min(BLOCK, rows - start), seed), schema))


def run_command(path):
    """The seconds, the peak resident gigabytes, whether a bar showed, and the value."""
    options = ["evaluate", str(path), "--policy", "uniform", "--gamma", str(GAMMA), "--json"]
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", COMMAND, *options], capture_output=True, text=True)
    seconds = time.perf_counter() - start
    if done.returncode:
        sys.exit(done.stderr)
    peak = int(done.stderr.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return seconds, peak, "%|" in done.stderr, json.loads(done.stdout)["value"]


def streamed(rows):
    """Run `lpope evaluate` on Parquet and CSV files of this many rows, and of a tenth."""
    if shutil.disk_usage(tempfile.gettempdir()).free < 50 * rows:
        sys.exit(f"The files need {50 * rows / 1e9:.0f} GB. Point TMPDIR at a larger disk.")
    print("\nFrom the command line. Targets: under 1.5 GB, and a ratio of at most 12\n")
    header("Format", "Rows", "File, GB", "Seconds", "Ratio", "Peak GB", "Progress bar", "Value")
    for suffix in ("parquet", "csv"):
        times = []
        for size in (rows // 10, rows):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder) / f"logs.{suffix}", size)
                seconds, peak, bar, value = run_command(path)
                times.append(seconds)
                ratio = f"{seconds / times[0]:.1f}" if size == rows else ""
                figures = f"{path.stat().st_size / 1e9:.2f}", f"{seconds:.1f}", ratio, f"{peak:.2f}"
                row(suffix, f"{size:,}", *figures, "yes" if bar else "no", f"{value:.6f}")


def on_cluster(rows):
    """Evaluate a Dask DataFrame on two local workers, and compare with the result in memory."""
    import dask.dataframe as dd
    from distributed import Client

    frame = walk(rows)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with tempfile.TemporaryDirectory() as folder, Client(n_workers=2, **local):
        for start in range(0, rows, BLOCK):
            frame.iloc[start : start + BLOCK].to_parquet(f"{folder}/part.{start // BLOCK}.parquet")
        seconds, result = timed(lambda: estimate(dd.read_parquet(folder)), 2)
    gap = np.abs(np.subtract(result, estimate(frame))).max()
    print("\nDask, two worker processes, best of 2, with episodes that span partitions\n")
    header("Rows", "Seconds", "Largest difference from the value and interval in memory")
    row(f"{rows:,}", f"{seconds:.1f}", f"{gap:.0e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["memory", "stream", "dask"])
    parser.add_argument("--rows", type=int, default=10_000_000, help="in memory and on Dask")
    parser.add_argument("--file-rows", type=int, default=100_000_000)
    options = parser.parse_args()
    quiet()
    print(machine())
    if options.only in (None, "memory"):
        in_memory(options.rows)
    if options.only in (None, "stream"):
        streamed(options.file_rows)
    if options.only in (None, "dask"):
        on_cluster(options.rows)


if __name__ == "__main__":
    main()
