"""Linear programs: HiGHS, bases, perturbations and stability bounds. Knows nothing of MDPs."""

from lpope.lp.highs import Solver, UnboundedError
from lpope.lp.program import (
    Basis,
    LinearProgram,
    Optimum,
    Status,
    dual_basis,
    dual_program,
    elastic_program,
    unit_of,
)

__all__ = [
    "Basis",
    "LinearProgram",
    "Optimum",
    "Solver",
    "Status",
    "UnboundedError",
    "dual_basis",
    "dual_program",
    "elastic_program",
    "unit_of",
]
