"""An optimal basis, factorized: its solution, its margins and the derivative of its value."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from lpope.estimate import Array
from lpope.lp.program import Basis, LinearProgram, Status

# Numbers below this share of their natural size are rounding errors of an exact zero.
ZERO = 1e-11
_BLOCK = 2_000_000  # The most entries of B⁻¹ that are held at once.


class Vertex:
    """A program in the form A u = 0, with A = [M, −I] and u = (x, row activities), at a basis.

    Attributes:
        matrix: A.
        objective: c, with zeros for the activities.
        basic: The positions in u of the basic variables, whose columns make B.
        movable: The positions of the nonbasic variables that aren't fixed by their bounds.
        solution: u.
        duals: y = B⁻ᵀ c_B.
        reduced_costs: c − Aᵀy.
        value: c·u.
    """

    def __init__(self, program: LinearProgram, basis: Basis) -> None:
        rows = len(program.row_lower)
        self.program, self.basis = program, basis
        self.matrix = sparse.hstack([program.matrix, -sparse.eye_array(rows)], format="csc")
        self.objective = np.append(program.objective, np.zeros(rows))
        lower, upper = program.column_bounds()
        self.lower = np.append(lower, program.row_lower)
        self.upper = np.append(upper, program.row_upper)
        self.status = np.append(basis.columns, basis.rows)
        self.basic = np.flatnonzero(self.status == Status.BASIC)
        self.movable = np.flatnonzero((self.status != Status.BASIC) & (self.lower < self.upper))
        self._factors = linalg.splu(self.matrix[:, self.basic])

        sides = [self.status == Status.LOWER, self.status == Status.UPPER]
        self.solution = np.select(sides, [self.lower, self.upper], 0.0)
        self.solution[self.basic] = self.solve(-(self.matrix @ self.solution))
        self.duals = self.solve(self.objective[self.basic], transposed=True)
        self.reduced_costs = self.objective - self.matrix.T @ self.duals
        self.value = float(self.objective @ self.solution)
        self.dual_size = max(np.abs(self.duals).max(), np.abs(self.objective).max())

    def solve(self, right: Array, *, transposed: bool = False) -> Array:
        """B⁻¹ right, or B⁻ᵀ right."""
        return np.asarray(self._factors.solve(right, "T" if transposed else "N"))

    def blocks(self, count: int) -> Iterator[slice]:
        """Slices of `count` dense vectors, few enough at a time to keep memory small."""
        width = max(1, _BLOCK // self.matrix.shape[1])
        return (slice(start, min(start + width, count)) for start in range(0, count, width))

    def inverse_rows(self, positions: Array) -> Array:
        """B⁻ᵀeᵢ for each position i, as columns."""
        units = np.zeros((len(self.basic), len(positions)), order="F")
        units[positions, np.arange(len(positions))] = 1.0
        return self.solve(units, transposed=True)

    def primal_room(self) -> tuple[Array, Array]:
        """How far each basic variable is above its lower bound, and below its upper one."""
        u = self.solution[self.basic]
        size = np.abs(u).max()
        below, above = u - self.lower[self.basic], self.upper[self.basic] - u
        return _cleaned(below, 1e-4 * size), _cleaned(above, 1e-4 * size)

    def dual_room(self) -> Array:
        """How far each movable variable's reduced cost is from making it worth moving."""
        return _cleaned(np.abs(self.reduced_costs[self.movable]), self.dual_size)

    def margins(self) -> tuple[float, float]:
        """η and ζ: the least primal and the least dual room. A degenerate basis has a zero."""
        eta = np.minimum(*self.primal_room()).min(initial=np.inf)
        return float(eta), float(self.dual_room().min(initial=np.inf))

    def derivative(self, objective: Array, matrix: sparse.sparray, bounds: Array) -> float:
        """The rate of change of the value as c, M and the rows' bounds b change at these rates.

        It is ċ·x − y·Ṁx + y·ḃ: the paper's proposition on marginalized linear programs.
        """
        x = self.solution[: len(objective)]
        return float(objective @ x + self.duals @ (bounds - matrix @ x))


def _cleaned(room: Array, size: float) -> Array:
    return np.where(room > ZERO * size, room, 0.0)
