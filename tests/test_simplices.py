"""Lagrange triangles and tetrahedra of every degree."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import fem_cli
from fem_cli.errors import InputError
from fem_cli.geometry.bisection import Bisection
from fem_cli.geometry.coordinates import CYLINDRICAL
from fem_cli.geometry.mesh import Mesh, box_mesh, simplices
from fem_cli.problem.weak_form import Term
from fem_cli.spaces.unstructured.space import SimplexSpace
from tests.support import L_SHAPE, NEUMANN, ROBIN, assembled, box, codes, manufactured, unit

EVERY_ELEMENT = [(2, degree) for degree in range(1, 13)] + [(3, degree) for degree in range(1, 7)]


def shuffled_mesh(dimension, cells=2):
    """The unit box with uneven cells, whose vertices and corners are in no order."""
    random = np.random.default_rng(dimension)
    topology = box_mesh([np.linspace(0, 1, cells + 1) ** 1.3] * dimension, {}).topology
    order = random.permutation(topology.nvertices)
    corners = random.permuted(np.argsort(order)[topology.t], axis=0)
    return Mesh(simplices(topology.p[:, order], corners))


def their_mesh(mesh):
    kind = skfem.MeshTri if mesh.dimension == 2 else skfem.MeshTet
    return kind(mesh.topology.p, mesh.topology.t)


def coefficient(dimension, formula):
    return assembled(unit(dimension, source=formula) | {"mesh": {"cells": 1}}).problem.source


def on_simplices(config, degree, cells):
    return config | {"basis": f"lagrange:{degree}", "mesh": {"shape": "triangle", "cells": cells}}


@pytest.mark.parametrize(("dimension", "degree"), EVERY_ELEMENT)
def test_a_polynomial_of_the_degree_is_held_and_integrated_exactly(dimension, degree):
    space = SimplexSpace(shuffled_mesh(dimension), degree)
    assert space.size == (2 * degree + 1) ** dimension
    direction = np.array([0.5, 0.3, 0.2])[:dimension]
    state = (direction @ space.nodes) ** degree
    points = np.random.default_rng(0).random((dimension, 200))
    assert space.evaluator(points)(state) == pytest.approx(
        (direction @ points) ** degree, abs=1e-13
    )
    power, one = space.nodes[0] ** degree, coefficient(dimension, 1)
    mass = space.matrix([Term(one)], 0.0)
    stiffness = space.matrix([Term(one, (k,), (k,)) for k in range(dimension)], 0.0)
    for matrix, norm, square in (
        (mass, "l2", 1 / (2 * degree + 1)),
        (stiffness, "h1", degree**2 / (2 * degree - 1)),
    ):
        assert power @ (matrix @ power) == pytest.approx(square, rel=1e-11)
        assert (space.cell_norms(power, norm) ** 2).sum() == pytest.approx(square, rel=1e-11)
    highest = space.mesh.corners[0].max(axis=0) ** degree
    assert space.cell_norms(-power, "max") == pytest.approx(highest)


@pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (2, 2), (2, 3), (2, 4), (3, 1), (3, 2)])
def test_low_degrees_have_the_nodes_numbering_and_matrices_of_scikit_fem(dimension, degree):
    mesh = shuffled_mesh(dimension)
    element = getattr(skfem, f"Element{'Tri' if dimension == 2 else 'Tet'}P{degree}")()
    basis = skfem.Basis(their_mesh(mesh), element, intorder=2 * degree + 2)
    form = skfem.BilinearForm(
        lambda u, v, w: np.exp(w.x[0]) * dot(grad(u), grad(v)) + 3 * (grad(u)[1] + u) * v
    )
    diffusion, three = coefficient(dimension, "exp(x)"), coefficient(dimension, 3)
    terms = [Term(diffusion, (k,), (k,)) for k in range(dimension)]
    space = SimplexSpace(mesh, degree)
    matrix = space.matrix([*terms, Term(three, (), (1,)), Term(three)], 0.0)
    assert space.nodes == pytest.approx(basis.doflocs, abs=1e-15)
    assert abs(matrix - form.assemble(basis)).max() < 1e-12


def test_the_nodes_of_the_highest_degree_interpolate_stably():
    element = SimplexSpace(shuffled_mesh(2), 12).element
    lebesgue_constant = np.abs(element.lattice.shapes()).sum(axis=1).max()
    assert lebesgue_constant < 20  # evenly spaced nodes have over 200


@pytest.mark.parametrize(
    ("dimension", "degree", "cells", "error"),
    [(2, 5, 4, 1e-5), (2, 7, 3, 1e-6), (2, 10, 2, 1e-7), (3, 3, 2, 1e-2), (3, 4, 2, 1e-3)],
)
def test_high_degrees_converge_at_their_order(dimension, degree, cells, error):
    exact = "sin(7*x + 5*y)" if dimension == 2 else "sin(2*x + y - 2*z)"
    boundary = {"left": NEUMANN, "top": ROBIN, "default": "auto"}
    config = manufactured(box(dimension), exact, boundary, diffusion="2 + x*y", reaction=1)
    config = on_simplices(config, degree, cells)
    _, run = fem_cli.compare(config, vary={"mesh.cells": [cells, 2 * cells]})
    assert run.orders["h1"] == pytest.approx(degree, abs=0.35)
    assert run.orders["l2"] == pytest.approx(degree + 1, abs=0.35)
    assert run.errors["l2"] < run.errors["max"] < error
    assert not codes(run)


def test_a_degree_beyond_the_highest_is_refused():
    with pytest.raises(InputError, match="tetrahedra go up to degree 4"):
        fem_cli.run(on_simplices(unit(3, source=1), 5, 1))


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_function_is_carried_to_other_degrees_and_meshes(dimension):
    mesh = shuffled_mesh(dimension)
    low = SimplexSpace(mesh, 3)
    state = np.random.default_rng(0).random(low.size)
    points = np.random.default_rng(1).random((dimension, 100))
    for other in (SimplexSpace(mesh, 5), SimplexSpace(mesh.refined(1), 4)):
        embedded = other.embedded(low, state)
        assert other.evaluator(points)(embedded) == pytest.approx(low.evaluator(points)(state))
        assert low.embedded(other, embedded) == pytest.approx(state)


def test_the_norms_of_cells_are_those_of_the_real_body():
    space = SimplexSpace(shuffled_mesh(2), 6, CYLINDRICAL)
    assert (space.cell_norms(space.nodes[0], "l2") ** 2).sum() == pytest.approx(np.pi / 2)
    assert (space.cell_norms(space.nodes[0], "h1") ** 2).sum() == pytest.approx(np.pi)


def test_a_drawing_of_a_high_degree_shows_its_oscillations():
    space = SimplexSpace(shuffled_mesh(2, cells=1), 10)
    drawing = space.drawing(np.cos(10 * np.arccos(2 * space.nodes[0] - 1)))
    along_the_bottom = drawing.points[1] == 0
    values = drawing.values[along_the_bottom][np.argsort(drawing.points[0, along_the_bottom])]
    assert np.count_nonzero(np.diff(np.sign(values))) == 10


def graded_towards_the_origin(config, halvings):
    coarse = assembled(config)
    mesh = coarse.space.mesh
    origin = int(np.abs(mesh.topology.p).sum(axis=0).argmin())
    bisection = Bisection(mesh, coarse.problem.periodic)
    graded = bisection.refined(np.zeros(mesh.cell_count, dtype=int), {origin: halvings}).mesh
    return type(coarse)(replace(coarse.request, triangulation=graded))


def test_a_request_brings_its_own_triangulation():
    config = manufactured({"polygon": L_SHAPE}, "x") | {"basis": "lagrange:6"}
    assembler = graded_towards_the_origin(config | {"mesh": {"size": 0.9}}, 20)
    request = assembler.request.refined()
    finer = type(assembler)(request)
    assert finer.space.mesh.cell_count == 4 * assembler.space.mesh.cell_count
    assert finer.estimate(request).unknowns == pytest.approx(finer.unknowns, rel=0.1)


def test_tiny_facets_beside_the_axis_keep_their_condition():
    config = unit(2, {"bottom": 1, "top": 0, "right": 0}, coordinates="cylindrical")
    config["problem"]["domain"] = {"r": [0, 1], "z": [0, 1]}
    assembler = graded_towards_the_origin(on_simplices(config, 2, 2), 39)
    radii, heights = assembler.space.nodes
    assert (assembler.lift(0.0)[(heights == 0) & (radii < 1)] == 1).all()


def test_periodic_sides_are_joined_down_to_the_smallest_cells():
    config = unit(2, {"bottom": 0, "top": 0}, periodic=["x"], source=1)
    assembler = graded_towards_the_origin(on_simplices(config, 8, 2), 39)
    x, y = assembler.space.nodes
    assert assembler.unknowns == np.count_nonzero((x < 1) & (y > 0) & (y < 1))
