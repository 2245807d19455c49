"""Off-policy evaluation and safe policy learning from logs, built on the MDP linear program."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lpope.errors import InfeasibleError, InputError, LpopeError, ReliabilityWarning

if TYPE_CHECKING:
    from lpope import causal, gateaux, plots
    from lpope.estimate import Estimate
    from lpope.gateaux import one_step
    from lpope.logs import Logs, discretize, read_logs
    from lpope.mdp.collect import collect
    from lpope.mdp.constraints import arrivals, cost, visits
    from lpope.mdp.fit import fit
    from lpope.mdp.model import MDP
    from lpope.mdp.policy import Policy
    from lpope.mdp.solve import Solution, solve
    from lpope.ope.baselines import baselines
    from lpope.ope.compare import compare
    from lpope.ope.evaluate import evaluate
    from lpope.ope.frontier import frontier
    from lpope.ope.influence import Influence, epsilon_sweep, influence
    from lpope.ope.optimize import LearnedPolicy, optimize
    from lpope.ope.stability import BasisStability, basis_stability

__all__ = [
    "MDP",
    "BasisStability",
    "Estimate",
    "InfeasibleError",
    "Influence",
    "InputError",
    "LearnedPolicy",
    "Logs",
    "LpopeError",
    "Policy",
    "ReliabilityWarning",
    "Solution",
    "arrivals",
    "baselines",
    "basis_stability",
    "causal",
    "collect",
    "compare",
    "cost",
    "discretize",
    "epsilon_sweep",
    "evaluate",
    "fit",
    "frontier",
    "gateaux",
    "influence",
    "one_step",
    "optimize",
    "plots",
    "read_logs",
    "solve",
    "visits",
]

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

if not TYPE_CHECKING:  # Hidden, so that type checkers still catch a misspelt name.

    def __getattr__(name: str) -> Any:
        if name in ("causal", "gateaux", "plots"):
            return import_module(f"lpope.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"lpope.{home}"), name)
        raise AttributeError(f"module 'lpope' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
