"""Errors and warnings, and the helpers that word and raise them."""

import importlib
import inspect
import warnings
from collections.abc import Iterable, Mapping
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm import tqdm


class LpopeError(Exception):
    """The base of every error that lpope raises."""


class InputError(LpopeError, ValueError):
    """The logs, the policy or an argument can't be used as given."""


class SolverError(LpopeError):
    """A solver stopped without an answer that can be trusted."""


class InfeasibleError(LpopeError):
    """No policy meets all the constraints.

    Attributes:
        nearest: By name, for each constraint in conflict, a limit at which all can be met.
    """

    def __init__(self, message: str, nearest: Mapping[str, float] | None = None) -> None:
        super().__init__(message)
        self.nearest = dict(nearest or {})


class ReliabilityWarning(UserWarning):
    """A doubt about a result. Its text is also kept in the result's `warnings`."""


def warn(doubts: Iterable[str]) -> tuple[str, ...]:
    """Raise each distinct doubt at the user's own line, and return them for the result."""
    package = str(Path(__file__).with_name("_"))[:-1]
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    distinct = tuple(dict.fromkeys(doubts))
    for doubt in distinct:
        warnings.warn(doubt, ReliabilityWarning, stacklevel=level)
    return distinct


def show(label: object) -> str:
    """A label as its owner would write it: 3, not np.int64(3)."""
    item = getattr(label, "item", None)
    return repr(item() if item is not None and getattr(label, "ndim", 0) == 0 else label)


def listing(labels: Iterable[object], most: int = 5) -> str:
    """The first few labels for a message, and how many more there are."""
    remaining = iter(labels)
    shown = ", ".join(map(show, islice(remaining, most)))
    more = sum(1 for _ in remaining)
    return f"{shown} and {more:,} more" if more else shown


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}. In lpope's source folder, "
            f'run: pip install ".[{extra}]"'
        ) from error


def progress(iterable: Iterable[Any] | None = None, **options: Any) -> "tqdm[Any]":
    """A progress bar on standard error. It shows in a terminal, once work has taken a second."""
    from tqdm import tqdm

    return tqdm(iterable, delay=1.0, leave=False, disable=None, **options)
