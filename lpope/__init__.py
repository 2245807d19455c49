"""Off-policy evaluation and safe policy learning from logs, built on the MDP linear program."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lpope.errors import InfeasibleError, InputError, LpopeError, ReliabilityWarning

# Each name is imported on first use, so that `lpope --help` loads neither pandas nor scipy.
_HOMES = {
    "estimate": ["Estimate"],
    "logs": ["Logs", "discretize", "read_logs"],
    "mdp.collect": ["collect"],
    "mdp.constraints": ["arrivals", "cost", "visits"],
    "mdp.fit": ["fit"],
    "mdp.model": ["MDP"],
    "mdp.policy": ["Policy"],
    "mdp.solve": ["Solution", "solve"],
    "gateaux": ["one_step"],
    "ope.baselines": ["baselines"],
    "ope.compare": ["compare"],
    "ope.evaluate": ["evaluate"],
    "ope.frontier": ["frontier"],
    "ope.influence": ["Influence", "epsilon_sweep", "influence"],
    "ope.optimize": ["LearnedPolicy", "optimize"],
    "ope.stability": ["BasisStability", "basis_stability"],
}

__all__ = ["InfeasibleError", "InputError", "LpopeError", "ReliabilityWarning"]


def __getattr__(name: str) -> Any:
    if name in ("causal", "gateaux", "plots"):
        return import_module(f"lpope.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"lpope.{home}"), name)
    raise AttributeError(f"module 'lpope' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
