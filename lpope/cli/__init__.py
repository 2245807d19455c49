"""The `lpope` command: argument parsing and printing.

So that `--help` is quick, the modules here reach the library through `lpope`'s lazy names, or
import it inside the function that needs it.
"""

import io
import sys
from collections.abc import Sequence

from lpope.cli.app import app

__all__ = ["main"]


def main(args: Sequence[str] | None = None) -> None:
    """Run the command line, by default on the process's arguments, and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal can't show must not cost the user their result.
        sys.stdout.reconfigure(errors="backslashreplace")
    app(args, prog_name="lpope")
