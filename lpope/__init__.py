"""Off-policy evaluation and safe policy learning from logs, built on the MDP linear program."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lpope.errors import InfeasibleError, InputError, LpopeError, ReliabilityWarning

if TYPE_CHECKING:
    from lpope.estimate import Estimate

__all__ = ["Estimate", "InfeasibleError", "InputError", "LpopeError", "ReliabilityWarning"]

# Each name is imported on first use, so that `lpope --help` loads neither pandas nor scipy.
_HOMES = {
    "Estimate": "estimate",
    "Logs": "logs",
    "read_logs": "logs",
    "discretize": "logs",
    "one_step": "gateaux",
}


def __getattr__(name: str) -> Any:
    if name in ("causal", "plots"):
        return import_module(f"lpope.{name}")
    if name in _HOMES:
        return getattr(import_module(f"lpope.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'lpope' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
