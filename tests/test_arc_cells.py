"""Triangles that follow circles: their order at every degree, and their refinement."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

import fem_cli
from fem_cli.geometry.bisection import Bisection
from fem_cli.geometry.curves import Arc
from fem_cli.geometry.mesh import Mesh, simplices
from fem_cli.problem.weak_form import Term
from fem_cli.spaces.unstructured.space import SimplexSpace
from tests.support import assembled, box, manufactured


def disc(rings):
    """The unit disc. Unlike a refined mesh, each has a straight edge next to every arc."""
    circles = [k * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, rings + 1)]
    points = np.concatenate([[0], *circles]).view(float).reshape(-1, 2) / rings
    topology = simplices(points.T, Delaunay(points).simplices.T)
    rim = topology.boundary_facets()
    return Mesh(topology, {"rim": rim}, arcs=(Arc(np.zeros(2), 1.0, rim),))


def error_on(mesh, degree):
    """The data are those of the true circle, so a wrong shape shows."""
    config = manufactured(box(2), "(1 - x^2 - y^2)*sin(3*x + 2*y)")
    problem = assembled(config | {"mesh": {"cells": 1}}).problem
    one, exact, source = problem.diffusion, problem.exact, problem.source
    space = SimplexSpace(mesh, degree)
    matrix = space.sparse(space.matrix([Term(one, (k,), (k,)) for k in (0, 1)], 0.0))
    load = space.vector([Term(source, trial=None)], 0.0)
    free = np.setdiff1d(np.arange(space.size), space.dofs_on(mesh.boundaries["rim"]))
    state = np.zeros(space.size)
    state[free] = spsolve(matrix[free][:, free].tocsc(), load[free])
    samples = space.samples(state, gradient=False)
    return sum((s.weights * (s.values - exact(s.points)) ** 2).sum() for s in samples) ** 0.5


@pytest.mark.parametrize(
    ("degree", "rings", "error"), [(1, 8, 1e-2), (3, 3, 1e-3), (6, 3, 1e-7), (10, 2, 1e-10)]
)
def test_the_order_is_full_on_new_meshes_and_on_refined_ones(degree, rings, error):
    coarse = error_on(disc(rings), degree)
    for mesh in (disc(2 * rings), disc(rings).refined(1)):
        fine = error_on(mesh, degree)
        assert np.log2(coarse / fine) > degree + 0.6 and fine < error


def test_cells_follow_the_circle_at_the_degree_of_the_basis():
    mesh = disc(1)
    assert SimplexSpace(mesh, 1).volume == pytest.approx(1.5 * 3**0.5)
    # By Archimedes, a parabola's segment has two thirds of its chord times its height.
    assert SimplexSpace(mesh, 2).volume == pytest.approx(1.5 * 3**0.5 + 4 * (1 - 3**0.5 / 2))
    assert mesh.volumes.sum() == pytest.approx(np.pi, rel=1e-13)


def test_refinement_puts_new_vertices_on_the_circle():
    first = Bisection(disc(2))
    counts = np.random.default_rng(0).integers(0, 5, first.mesh.cell_count)
    bisected = first.refined(counts, {first.mesh.topology.nvertices - 1: 20}).mesh
    for mesh in (disc(2).refined(2), bisected, bisected.refined(1)):
        assert np.array_equal(mesh.arcs[0].facets, mesh.topology.boundary_facets())
        assert np.hypot(*mesh.facet_corners(mesh.boundaries["rim"])) == pytest.approx(1, abs=2e-15)
        assert mesh.volumes.sum() == pytest.approx(np.pi, rel=1e-13)


def test_bisection_turns_no_cell_inside_out_beside_a_hole():
    # The median from a corner of this cell would cross the arc, if it were straight.
    topology = simplices(np.array([[-1.0, 1, 1.5], [0, 0, 1.6]]), np.array([[0], [1], [2]]))
    mesh = Mesh(topology, arcs=(Arc(np.array([0, -2.0]), 5**0.5, np.array([0])),))
    fine = Bisection(mesh).refined(np.array([7])).mesh
    determinants = fine.maps(slice(None)).jacobians(np.array([[0.0, 1, 0], [0, 0, 1]])).determinants
    assert (determinants * determinants[:, :1] > 0).all()
    assert fine.volumes.sum() == pytest.approx(1.6 - (5 * np.arctan(0.5) - 2))


def test_a_cell_that_its_arc_turns_inside_out_is_named():
    topology = simplices(np.array([[-1.0, 1, 0], [0, 0, 0.2]]), np.array([[0], [1], [2]]))
    mesh = Mesh(topology, arcs=(Arc(np.array([0, -2.0]), 5**0.5, np.array([0])),))
    own = assembled(
        manufactured(box(2), "x")
        | {"mesh": {"shape": "triangle", "cells": 1}, "basis": "lagrange:2"}
    )
    with pytest.raises(fem_cli.InputError, match=r"the curved cell at \(.*\) is inverted"):
        type(own)(replace(own.request, triangulation=mesh))


def test_a_function_is_carried_across_degrees_by_its_place():
    low = SimplexSpace(disc(2), 1)
    high = SimplexSpace(low.mesh, 3)
    assert high.embedded(low, low.nodes[0]) == pytest.approx(high.nodes[0], abs=1e-14)


def test_the_faces_of_a_crack_keep_their_own_values_on_a_finer_mesh():
    points = np.array([[0.0, 1, 0, 1, 0], [0, 0, 1, 0, -1]])
    mesh = Mesh(simplices(points, np.array([[0, 1, 2], [0, 3, 4]]).T))
    coarse, fine = SimplexSpace(mesh, 1), SimplexSpace(mesh.refined(2), 2)
    state = fine.embedded(coarse, np.array([0.0, 1, 0, -1, 0]))
    sides = np.sign(fine.mesh.centres[1])[:, None]
    assert state[fine.dofs] == pytest.approx(sides * fine.nodes[0, fine.dofs])


@pytest.mark.parametrize(("basis", "accuracy"), [("hat", 1e-2), ("lagrange:3", 1e-6)])
def test_an_accuracy_is_met_on_a_disc(basis, accuracy):
    circle = {"circle": {"center": [0, 0], "radius": 1}}
    config = manufactured(circle, "cos(pi*(x^2 + y^2)/2)", {"default": 0})
    run = fem_cli.run(config | {"basis": basis, "accuracy": accuracy, "mesh": {"size": 0.7}})
    assert run.errors["l2"] < 1.3 * accuracy and len(run.adaptation) > 1
    assert run.estimated_errors["l2"] == pytest.approx(run.errors["l2"], rel=0.5)
