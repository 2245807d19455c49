import numpy as np
import pytest
from hypothesis import assume, given
from scipy import optimize, sparse

from lpope.errors import InfeasibleError, InputError, SolverError
from lpope.lp import LinearProgram, Solver, UnboundedError, dual_program, elastic_program
from lpope.lp.perturbation import Directions, Resolver, bounds_response, column_response
from lpope.lp.stability import stability_bounds
from lpope.lp.vertex import Vertex
from tests.oracles import seeds

INF = np.inf


def standard(c, matrix, b):
    return LinearProgram(c, sparse.csc_array(matrix), b, b)


def planted(seed, rows=3, columns=7):
    """max c·x with M x = b and x ≥ 0, built around a known optimum on the first columns."""
    rng = np.random.default_rng(seed)
    matrix, duals = rng.normal(size=(rows, columns)), rng.normal(size=rows)
    assume(np.linalg.cond(matrix[:, :rows]) < 100)
    x = np.append(rng.uniform(0.1, 2, rows), np.zeros(columns - rows))
    slack = np.append(np.zeros(rows), rng.uniform(0.1, 2, columns - rows))
    return (duals @ matrix - slack, matrix, matrix @ x), x, duals, slack


def vertex_of(program):
    solver = Solver(program)
    solver.solve()
    return Vertex(program, solver.basis())


def margin(c, matrix, b):
    """Positive just where the first columns are an optimal basis."""
    basis = matrix[:, : len(b)]
    slack = np.linalg.solve(basis.T, c[: len(b)]) @ matrix - c
    return min(np.linalg.solve(basis, b).min(), slack[len(b) :].min())


def best(c, matrix, b):
    result = optimize.linprog(-c, A_eq=matrix, b_eq=b)
    return -result.fun if result.success else np.nan


@given(seeds)
def test_the_planted_optimum_and_its_margins_are_found(seed):
    data, x, duals, slack = planted(seed)
    optimum = Solver(standard(*data)).solve()
    assert optimum.x == pytest.approx(x, abs=1e-9)
    assert optimum.duals == pytest.approx(duals, abs=1e-9)
    assert vertex_of(standard(*data)).margins() == pytest.approx((x[:3].min(), slack[3:].min()))


@given(seeds)
def test_the_dual_program_has_the_same_value(seed):
    (c, *rest), x, duals, _ = planted(seed)
    optimum = Solver(dual_program(standard(c, *rest))).solve()
    assert -optimum.value == pytest.approx(c @ x, abs=1e-8)
    assert optimum.x == pytest.approx(duals, abs=1e-8)


@given(seeds)
def test_the_derivative_of_the_value_matches_solving_again(seed):
    data, rng, step = planted(seed)[0], np.random.default_rng(seed + 1), 1e-6
    rates = [rng.normal(size=part.shape) for part in data]
    up, down = (best(*(p + s * r for p, r in zip(data, rates, strict=True))) for s in (step, -step))
    slope = vertex_of(standard(*data)).derivative(rates[0], sparse.csc_array(rates[1]), rates[2])
    assert slope == pytest.approx((up - down) / (2 * step), rel=1e-5, abs=1e-6)


@given(seeds)
def test_the_basis_survives_any_change_within_the_papers_bounds(seed):
    (c, matrix, b), rng = planted(seed)[0], np.random.default_rng(seed + 1)
    bounds = stability_bounds(vertex_of(standard(c, matrix, b)), y_max=1.0)
    size = 2 * min(bounds.k_m, bounds.k_b, bounds.k_c)
    assert size > 0
    for _ in range(30):
        dc, dm, db = (rng.choice([-1.0, 1.0], part.shape) for part in (c, matrix, b))
        dm /= max(dm.shape)
        assert margin(c + size * dc, matrix + size * dm, b + size * db) > 0


def test_k_c_as_printed_would_let_the_basis_change():
    # max x₁ + 0.99 x₂ with x₁ + x₂ = 1: a change of 0.01 in c swaps the two.
    c, matrix, b = np.array([1.0, 0.99]), np.ones((1, 2)), np.ones(1)
    bounds = stability_bounds(vertex_of(standard(c, matrix, b)), y_max=1.0)
    bracket = bounds.zeta / (4 * bounds.k_c)
    printed = min(bounds.k_m, bounds.k_b, bounds.zeta / 4 * bracket)
    swap = np.array([-2.0, 2.0])
    assert margin(c + printed * swap, matrix, b) < 0 < margin(c + bounds.k_c * swap, matrix, b)


@given(seeds)
def test_the_rank_one_update_is_exact_up_to_its_limit(seed):
    (c, matrix, b), rng = planted(seed)[0], np.random.default_rng(seed + 1)
    dc, dm = rng.normal(size=7), rng.normal(size=(7, 3))
    vertex = vertex_of(standard(c, matrix, b))
    response = column_response(vertex, Directions(np.arange(7), dc, sparse.csr_array(dm)))

    def moved(j, step):
        unit = np.eye(7)[j] * step
        return c + unit * dc, matrix + np.outer(dm[j], unit), b

    steps = np.minimum(0.999 * response.limit, 10)
    for j, change in enumerate(response.change(steps)):
        assert margin(*moved(j, steps[j])) > 0
        assert vertex.value + change == pytest.approx(best(*moved(j, steps[j])), rel=1e-6, abs=1e-7)
        if response.limit[j] < 10:
            assert margin(*moved(j, 1.001 * response.limit[j])) < 0
    assert np.isnan(response.change(np.minimum(2 * response.limit, 1e9))[response.limit < 1]).all()


@given(seeds)
def test_a_shift_of_the_bounds_keeps_the_basis_up_to_its_limit(seed):
    (c, matrix, b), shift = planted(seed)[0], np.random.default_rng(seed + 1).normal(size=3)
    vertex = vertex_of(standard(c, matrix, b))
    limit = bounds_response(vertex, sparse.csr_array([shift]), np.zeros(3)).limit[0]
    assume(limit < 100)
    assert (
        margin(c, matrix, b + 0.999 * limit * shift)
        > 0
        > margin(c, matrix, b + 1.001 * limit * shift)
    )
    resolver = Resolver(vertex)
    for factor in (3.0, 0.5):
        change, held = resolver.change(shift=factor * limit * shift)
        expected = best(c, matrix, b + factor * limit * shift)
        assert vertex.value + change == pytest.approx(expected, rel=1e-6, abs=1e-7, nan_ok=True)
        assert held == (factor < 1)


def test_infeasible_and_unbounded_programs_are_told_apart():
    one = np.ones(1)
    impossible = standard(one, np.ones((1, 1)), -2 * one)
    with pytest.raises(InfeasibleError):
        Solver(impossible).solve()
    assert Solver(elastic_program(impossible, np.array([0]))).solve().value == pytest.approx(-2)
    with pytest.raises(UnboundedError):
        Solver(LinearProgram(one, sparse.csc_array([[1.0]]), one, INF * one)).solve()


def test_a_solver_that_gives_up_raises_an_error_with_its_status():
    rng = np.random.default_rng(0)
    rows = sparse.csc_array(rng.random((20, 30)))
    solver = Solver(LinearProgram(rng.random(30), rows, np.full(20, -INF), np.ones(20)))
    solver._set({"simplex_iteration_limit": 1})
    with pytest.raises(SolverError, match="Iteration limit"):
        solver.solve()


def test_nan_never_reaches_the_solver():
    with pytest.raises(InputError, match="NaN"):
        standard(np.array([np.nan]), np.ones((1, 1)), np.ones(1))


def test_repeated_matrix_entries_add_up():
    twice = sparse.csc_array(([1.0, 1.0], [0, 0], [0, 2]), shape=(1, 1))
    optimum = Solver(LinearProgram(np.ones(1), twice, np.ones(1), np.ones(1))).solve()
    assert optimum.x == pytest.approx([0.5])
