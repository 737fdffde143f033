"""ODE boundary value problems: collocation against exact solutions and published values."""

import csv
import json
import math

import numpy as np
import pytest
from scipy.special import airy, mathieu_a

import fem_cli
from fem_cli.assemblers.collocation.equations import CollocationEquations
from fem_cli.errors import Unsuitable
from tests.support import assembled, codes, manufactured

BLASIUS = 0.33205733621519630  # Boyd, SIAM Review 50 (2008)
BRATU_FOLD = 3.513830719125162


def ode(equations, left=(), right=(), x=(0, 1), exact=None, constants=None, **sections):
    problem = {"type": "ode", "domain": {"x": x}, "equations": equations, "exact": exact}
    problem |= {"boundary": {"left": left, "right": right}, "constants": constants}
    return {"problem": problem, **sections}


def between(equation, exact, x=(0, 1), **sections):
    return ode(equation, f"y = {exact}", f"y = {exact}", x, exact, **sections)


def solved(config, overrides=None):
    run = fem_cli.run(config, overrides)
    assert run.status == "converged", run.message
    assert run.warnings == []
    return run


@pytest.mark.parametrize(("order", "points"), [(1, 1), (1, 3), (2, 1), (2, 3), (3, 3), (4, 4)])
def test_the_order_is_k_plus_m_everywhere_and_2k_at_the_nodes(order, points):
    top = "u" + "'" * order
    left = [f"u{chr(39) * j} = {3**j}" for j in range(0, order, 2)]
    right = [f"u{chr(39) * j} = {3**j}*exp(3)" for j in range(1, order, 2)]
    equation = f"{top} + (1 + x)*u = ({3**order} + 1 + x)*exp(3*x)"
    config = ode(equation, left, right, exact="exp(3*x)", basis=f"collocation:{points}")
    _, fine = fem_cli.compare(config, vary={"mesh.cells": [6, 12]})
    expected = min(points + order, 2 * points)
    assert fine.orders["l2"] == pytest.approx(expected, abs=0.15)
    assert fine.orders["nodal"] == pytest.approx(2 * points, abs=0.15)
    assert fine.errors["max"] < math.exp(3) * (3 / 12) ** expected
    assert fine.unknowns == 12 * (points + order) + order
    assert fine.warnings == []


COUPLED = ode(
    ["u''' = a*sin(v)*u'' - x*u^2", "(1 + u'^2)*v' = exp(u) + a^2"],
    ["u = v^2", "u' = a*u''"],
    ["u*v = 1", "u''(1) = u(0) + a", "sin(u') = v"],
    constants={"a": 2},
    basis="collocation:3",
    mesh={"nodes": {"x": [0, 0.1, 0.5, 1]}},
)


def test_the_jacobian_is_that_of_differences():
    equations = CollocationEquations(assembled(COUPLED))
    state = 1e-3 * np.random.default_rng(1).standard_normal(equations.size)
    steps = 1e-9 * np.eye(equations.size)
    columns = [
        equations.residual(state - step) - equations.residual(state + step) for step in steps
    ]
    operator = equations.operator(state)
    dense = operator.matrix.toarray()
    assert np.transpose(columns) / 2e-9 == pytest.approx(dense, rel=1e-5, abs=1e-6)
    assert operator.nonzeros == np.count_nonzero(dense)


@pytest.mark.parametrize(
    "boundary",
    [
        {"left": ["u = 1", "u' = 2", "v = 0"]},
        {"right": ["u = 1", "u' = 2", "v = 0"]},
        {"left": ["u' = u"], "right": ["u = v", "u' = 1"]},
        ["u(0) = -u(1)", "u'(0) = 1", "v(1) = 2*v(0)"],
    ],
)
def test_the_staircase_acts_as_its_dense_matrix(boundary):
    config = ode(["u'' + x*v = 1", "v' = u' - v"], basis="collocation:2", mesh={"cells": 7})
    config["problem"]["boundary"] = boundary
    equations = CollocationEquations(assembled(config))
    operator = equations.operator(np.zeros(equations.size))
    dense, vector = operator.matrix.toarray(), np.cos(np.arange(equations.size))
    assert operator.apply(vector) == pytest.approx(dense @ vector)
    assert operator.magnitudes(vector) == pytest.approx(np.abs(dense) @ np.abs(vector))
    assert operator.diagonal() == pytest.approx(dense.diagonal())
    assert operator.banded_inverse()(vector) == pytest.approx(np.linalg.solve(dense, vector))


@pytest.mark.parametrize("length", [14, 60])
def test_blasius_with_no_mesh_and_no_guess(length):
    config = ode("2*f''' + f*f'' = 0", "f = f' = 0", "f' = 1", (0, length), probes=[0, 5])
    run = solved(config)
    assert run.derivatives[0] == pytest.approx([0, BLASIUS], abs=1e-9)
    assert run.derivatives[1][0] == pytest.approx(0.99154, abs=1e-5)  # Howarth (1938)
    assert run.fields["f"]["derivatives"] == run.derivatives
    assert run.solution(0, field="f''") == run.solution(0, derivative=2) == run.derivatives[0][1]
    with pytest.raises(ValueError, match="up to order 3"):
        run.solution(0, derivative=4)
    assert solved(config, {"mesh.cells": 40}).derivatives[0][1] == pytest.approx(BLASIUS, abs=1e-9)


LAYERS = {
    "convection": between("1e-8*y'' + y' = 0", "exp(-x/1e-8)"),
    "reaction": between("1e-16*y'' = y", "exp(-x/1e-8)"),
    "turning point": between("1e-16*y'' + x*y' = 0", "erf(x/sqrt(2e-16))", (-0.7, 1)),
    "nonlinear": between("1e-16*y'' = y + y^2 - exp(-2e8*x)", "exp(-1e8*x)"),
    "corner": between("1e-4*y'' + y'^2 = 1", "abs(x - 0.7) + 1e-4*log(1 + exp(-2e4*abs(x - 0.7)))"),
    "two widths": ode(["1e-8*y' = -y", "1e-3*z' = y - z"], ["y = 1", "z = 0"], exact="exp(-1e8*x)"),
    "oscillation": between("y'' + 250000*y = 0", "sin(500*x)"),
    "a narrow source": between(
        "y'' = 2/sqrt(pi)*1e6*exp(-1e12*(x - 0.3137)^2)",
        "(x - 0.3137)*erf(1e6*(x - 0.3137)) + 1e-6/sqrt(pi)*exp(-1e12*(x - 0.3137)^2)",
    ),
    "a root": ode("2*sqrt(x)*y' = 1", right="y = 1", exact="sqrt(x)"),
}


@pytest.mark.parametrize("name", LAYERS)
def test_it_adapts_to_eight_digits(name):
    run = solved(LAYERS[name])
    assert run.errors["max"] < 1.5e-8
    assert 0.3 * run.errors["max"] < run.estimated_errors["max"] + 1e-10
    assert run.unknowns < (5000 if name == "oscillation" else 1500)


def test_tiny_cells_cost_a_beam_no_digits():
    # Away from its layers w = x (1 - x) / 2 - 1e-8 / 2, and the moment at a wall is 1e8 / 2.
    config = ode("1e-16*w'''' - w'' = 1", "w = w' = 0", "w = w' = 0", probes=[0.5, 0])
    run = solved(config)
    assert run.probes[0] == pytest.approx(0.125 - 0.5e-8, abs=1e-13)
    assert run.derivatives[1][1] == pytest.approx(0.5e8 - 1, rel=1e-9)


def test_airy_turns_from_waves_to_decay():
    run = solved(ode("1e-4*y'' = x*y", "y = 1", "y = 0", (-1, 1)))
    x, scale = np.linspace(-1, 1, 2001), 1e4 ** (1 / 3)
    true = airy(scale * x)[0] / airy(-scale)[0]
    assert run.solution(x) == pytest.approx(true, abs=1e-8 * np.abs(true).max())


def test_troesch():
    run = solved(ode("y'' = 10*sinh(10*y)", "y = 0", "y = 1", probes=[0, 1]))
    (first,), (last,) = run.derivatives
    assert first == pytest.approx(3.58337784630e-4, rel=1e-8)  # Roberts and Shipman (1976)
    assert last**2 - first**2 == pytest.approx(2 * math.cosh(10) - 2, rel=1e-8)


def test_von_karmans_disc_is_a_system_of_mixed_order():
    equations = ["F'' = F^2 - G^2 + H*F'", "G'' = 2*F*G + H*G'", "H' = -2*F"]
    run = solved(ode(equations, ["F = H = 0", "G = 1"], ["F = G = 0"], (0, 30), probes=[0, 30]))
    assert list(run.fields) == ["F", "G", "H"]
    # Rogers and Lance (1960)
    assert run.fields["F"]["derivatives"][0] == pytest.approx([0.510233], abs=1e-6)
    assert run.fields["G"]["derivatives"][0] == pytest.approx([-0.615922], abs=1e-6)
    assert run.fields["H"]["probes"][1] == pytest.approx(-0.884474, abs=1e-5)
    assert run.fields["H"]["derivatives"] == [[], []]


def test_an_unknown_constant_is_an_eigenvalue():
    config = ode("y'' + (a - 10*cos(2*x))*y = 0", "y = 1, y' = 0", "y' = 0", (0, "pi"))
    run = solved(config, {"problem.constants": {"a": 15}, "nonlinear.guess": "cos(4*x)"})
    assert run.constants == {"a": pytest.approx(mathieu_a(4, 5), rel=1e-9)}


def test_a_limit_cycle_has_an_unknown_period():
    config = ode("u'' - T*(1 - u^2)*u' + T^2*u = 0", "u' = 0", constants={"T": 6.3})
    run = solved(config, {"problem.periodic": "x", "nonlinear.guess": "2*cos(2*pi*x)"})
    assert run.constants["T"] == pytest.approx(6.6632868593, abs=1e-8)  # van der Pol, mu = 1


def test_a_constant_and_a_function_may_turn_out_to_be_zero():
    equations = ["u'' = 1 + v/3 + c", "v'' = u'' - 1"]
    run = solved(ode(equations, ["u = v = 0", "u' = 0"], ["u = 0.5", "v = 0"], constants={"c": 1}))
    assert abs(run.constants["c"]) < 1e-13 and len(run.adaptation) == 1


def test_a_jump_gets_a_node_on_any_mesh():
    exact = "if(x < 0.37, x^2/2, 0.37^2/2 + 0.37*(x - 0.37) + 2*(x - 0.37)^2)"
    config = between("y'' = if(x < 0.37, 1, 4)", exact, basis="collocation:1", mesh={"cells": 5})
    assert solved(config).errors["max"] < 1e-14


@pytest.mark.parametrize(
    "config",
    [
        ode("u'' + 2/x*u' + u^5 = 0", "u' = 0", "u = sqrt(0.75)", exact="1/sqrt(1 + x^2/3)"),
        ode("(x^2*u')' = -x^2*u", "u' = 0", "u = sin(1)", exact="sin(x)/x"),
        ode("u*u'' = 1 + u'^2", "u' = 0", "u' = sinh(1)", exact="cosh(x)"),
        ode("exp(u'') = exp(2)*(1 + u - x^2)", "u = 0", "exp(u) = e", exact="x^2"),
        ode("u' = 40*u", "u = exp(-40)", exact="exp(40*(x - 1))"),
    ],
)
def test_singular_terms_implicit_equations_and_growth(config):
    assert solved(config).errors["max"] < 1e-8


def test_continuation_finds_the_fold_and_the_upper_branch():
    config = ode("u'' + lam*exp(u) = 0", "u = 0", "u = 0", parameters={"lam": 1}, probes=[0.5])
    config["nonlinear"] = {"continuation": {"parameter": "lam", "branch": 2}}
    run = solved(config)
    assert run.folds[0]["parameter"] == pytest.approx(BRATU_FOLD, abs=1e-8)
    assert run.probes == pytest.approx([4.091467246189], abs=1e-8)


def test_no_solution_is_not_converged():
    run = fem_cli.run(ode("u'' + 4*exp(u) = 0", "u = 0", "u = 0"))
    assert run.status == "diverged" and "no solution" in run.message and "picard" not in run.message
    assert [cycle["unknowns"] for cycle in run.adaptation] == [162, 322, 642, 1282]


def test_a_solution_that_is_not_isolated_is_warned_of():
    config = ode("u''*(1 + u^2) + pi^2*u*(1 + u^2) = 0", "u = 0", "u = 0")
    run = fem_cli.run(config, {"nonlinear.guess": "sin(pi*x)", "mesh.cells": 16})
    assert run.status != "converged" or "ill-conditioned" in codes(run)
    nearly = ode("u'' + pi^2*(1 + 1e-11)*u = 1", "u = 0", "u = 0", mesh={"cells": 16})
    assert codes(fem_cli.run(nearly)) == ["ill-conditioned"]


def test_a_wrong_exact_solution_is_warned_of():
    run = fem_cli.run(ode("u'' = -u", "u = 0", "u = 1", exact="sinh(x)/sinh(1)"))
    assert codes(run) == ["exact-mismatch"] and "u'' = -u" in run.warnings[0]["message"]
    run = fem_cli.run(ode("u'' = -u", "u = 0", "u = 1", exact="sin(x)"))
    assert '"u = 1"' in run.warnings[0]["message"]


def test_the_linear_solvers_are_the_shared_ones():
    config = between("y'' + x*y = x*exp(x) + exp(x)", "exp(x)", mesh={"cells": 4})
    direct, gmres, cg = fem_cli.compare(config, vary={"solver": ["direct", "gmres", "cg"]})
    assert direct.errors["max"] < 1e-13 and gmres.errors["max"] < 1e-8 and gmres.iterations > 1
    assert cg.status == "skipped"
    assert direct.matrix @ direct.coefficients == pytest.approx(direct.load, abs=1e-13)


@pytest.mark.parametrize(
    ("equation", "left", "right", "exact"),
    [
        ("-((1 + x)*u')' + u = -(1 + x)*exp(x)", "u' = 1", "u + 2*u' = 3*e", "exp(x)"),
        ("u'' = u*u' - exp(2*x) + u", "2*u = 2", "u' = u^2/e", "exp(x)"),
        ("u*u'' = u'^2", "u = 1", "u = e", "exp(x)"),
        ("if(x < 0.5, 1, 3)*(u'' - u) = 0", "u = 1", "u = e", "exp(x)"),
        ("u'' + 2/x*u' + u = 0", "u' = 0", "u = sin(1)", "sin(x)/x"),
    ],
)
def test_one_equation_of_second_order_runs_with_galerkin_families(equation, left, right, exact):
    config = ode(equation, left, right, exact=exact, probes=[0.3])
    config["nonlinear"] = {"guess": "1 + 1.5*x"}
    vary = {"basis": ["trig", "lagrange:3"], "mesh.cells": [8, 16]}
    _, trig, _, cubic = fem_cli.compare(config, vary=vary)
    assert trig.errors["l2"] < 5e-3 and trig.orders["l2"] > 1.9
    assert cubic.errors["l2"] < 1e-7 and cubic.orders["l2"] > 3.8 and cubic.warnings == []
    slope = math.exp(0.3) if exact == "exp(x)" else (0.3 * math.cos(0.3) - math.sin(0.3)) / 0.09
    assert cubic.derivatives == [[pytest.approx(slope, abs=1e-5)]]


def test_an_equation_in_divergence_form_stays_symmetric():
    config = ode("-(exp(x)*u')' = 1", "u = 0", "u = 0", basis="hat", solver="cg", mesh={"cells": 8})
    assert solved(config).iterations <= 8


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (ode("u''' = 1", "u = u' = 0", "u = 0"), "single equation of second order"),
        (ode("u''^2 = 1", "u = 0", "u = 0"), "linear in u''"),
        (ode("u'' = 1", "u = u' = 0"), "one condition at each end"),
        (ode("u'' = 1", "u = 0", "u'^3 = 1"), "linear in u'"),
    ],
)
def test_galerkin_families_refuse_the_rest_by_name(config, words):
    with pytest.raises(Unsuitable, match=words + ".*collocation"):
        fem_cli.run(config, {"basis": "hat"})


@pytest.mark.parametrize(
    "config",
    [
        manufactured(
            {"x": [0, 1]},
            "cos(2*x)",
            {"left": {"neumann": "auto"}, "right": {"robin": {"a": 2, "g": "auto"}}},
            diffusion="2 + u^2",
            convection="x",
            reaction=1,
        ),
        manufactured({"r": [0, 1]}, "cos(r)", {"right": "auto"}, coordinates="spherical"),
        manufactured({"x": [0, 1]}, "sin(2*pi*x)", reaction=1, periodic="x"),
    ],
)
def test_collocation_takes_the_divergence_form_too(config):
    mesh = {"mesh.cells": 8}
    run = solved(config, mesh | {"basis": "collocation:6"})
    galerkin = solved(config, mesh | {"basis": "lagrange:8"})
    assert run.errors["max"] < 1e-8
    assert [run.integral, run.energy] == pytest.approx(
        [galerkin.integral, galerkin.energy], abs=1e-8
    )


def test_it_is_saved_drawn_and_run_again(tmp_path):
    config = ode(["u'' = c*v", "v' = u"], ["u = 1", "u' = 0", "v = 0"], "v = 2", constants={"c": 1})
    run = fem_cli.run(config, out=tmp_path, save=["field", "matrix"], report=True)
    with (tmp_path / run.folder / "field.csv").open() as lines:
        rows = list(csv.DictReader(lines))
    x = np.array([float(row["x"]) for row in rows])
    for name in "uv":
        assert [float(row[name]) for row in rows] == pytest.approx(run.solution(x, field=name))
    results = json.loads((tmp_path / "results.json").read_text())
    assert ["functions", "u of order 2, v of order 1"] in results["problem"]
    assert f"{run.constants['c']:.10g}" in (tmp_path / "report.html").read_text()
    assert fem_cli.run(tmp_path / "config.yaml").adaptation == run.adaptation


def test_a_table_that_the_solution_leaves_is_warned_of():
    tables = {"f": {"points": [[0, 1], [2, 1.5]]}}
    assert codes(fem_cli.run(ode("u'' = f(u)", "u = 1", "u = 3", tables=tables))) == ["table-range"]
    solved(ode("u'' = f(u)", "u = 1", "u = 1.5", tables=tables))
