"""Circles and arcs, and the triangles that follow the edges of a plane part."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

import fem_cli
from fem_cli.config.sections import MeshSection
from fem_cli.errors import InputError
from tests.support import L_SHAPE, ROOT, assembled, codes

BOX = {"x": [-1, 1], "y": [-1, 1]}
QUARTER_RING = {
    "polygon": [[1, 0], [2, 0], [0, 2], [0, 1]],
    "edges": ["low", "arc", "high", "arc"],
    "arcs": {"arc": {"center": [0, 0]}},
}


def disc(x, y, radius):
    return {"circle": {"center": [x, y], "radius": radius}}


def laplace(domain, **settings):
    problem = {"type": "laplace", "domain": domain, "boundary": {"default": "x"}}
    return {
        "problem": problem,
        "mesh": {"size": 1},
        "measure": {"error_estimate": False},
    } | settings


def part(domain):
    return assembled(laplace(domain)).problem.domain


def areas(domain, size=0.5, refine=0):
    """Of the whole domain, and of each material."""
    mesh = part(domain).simplex_mesh(MeshSection(size=size, refine=refine))
    volumes = mesh.interior(3)[1].sum(axis=1)
    return [volumes.sum(), *(volumes[inside].sum() for inside in mesh.groups.values())]


def lens(distance, first, second):
    """The area that two discs share, by quadrature."""
    meet = (distance**2 + first**2 - second**2) / (2 * distance)
    parts = [(second, distance - meet), (first, meet)]
    return sum(quad(lambda x, r=r: 2 * math.sqrt(r**2 - x**2), low, r)[0] for r, low in parts)


@pytest.mark.parametrize(
    ("domain", "expected"),
    [
        (QUARTER_RING, [0.75 * math.pi]),
        (
            BOX | {"holes": [disc(0, 0, 1e-4), disc(0.5, 0, 0.4997)]},
            [4 - math.pi * (1e-8 + 0.4997**2)],
        ),
        (BOX | {"materials": {"clipped": disc(1, 1, 0.5)}}, [4, math.pi / 16]),
        (BOX | {"materials": {"inscribed": disc(0, 0, 1)}}, [4, math.pi]),
        (
            BOX | {"materials": {"a": disc(-0.3, -0.4, 0.5), "touching": disc(0.18, 0.24, 0.3)}},
            [4, 0.25 * math.pi, 0.09 * math.pi],
        ),
        (
            disc(0, 0, 1) | {"materials": {"within": disc(0.06, 0.08, 0.9)}},
            [math.pi, 0.81 * math.pi],
        ),
        (disc(0, 0, 1) | {"materials": {"lens": disc(0.9, 0, 0.4)}}, [math.pi, lens(0.9, 1, 0.4)]),
        (
            disc(0, 0, 1) | {"materials": {"coat": disc(0, 0, 1), "core": disc(0, 0, 0.999)}},
            [math.pi, math.pi * (1 - 0.999**2), math.pi * 0.999**2],
        ),
        (disc(1e5, 1e5, 1) | {"materials": {"half": {"x": [0, 1e5]}}}, [math.pi, math.pi / 2]),
        (
            {"polygon": [[1, 0], [1, 1], [0, 1]], "arcs": {"edge3": {"center": [0, 0]}}},
            [1 - math.pi / 4],
        ),
        (BOX | {"materials": {"ring": QUARTER_RING}}, [4, 1 - math.pi / 4]),
    ],
)
def test_areas_are_those_of_the_true_curves(domain, expected):
    assert areas(domain, refine=1) == pytest.approx(expected, rel=1e-7)


def painted(discs, rectangles):
    """The area that each shape keeps in the box, by slicing it along x."""

    def heights(x):
        spans = []
        for (a, b, radius), (left, right, low, high) in zip(discs, rectangles, strict=True):
            half = math.sqrt(max(radius**2 - (x - a) ** 2, 0))
            spans += [(b - half, b + half), (low, high if left < x < right else low)]
        found = np.zeros(len(spans))
        for low, high in pairwise(np.unique(np.clip(spans, -1, 1))):
            covering = [k for k, span in enumerate(spans) if span[0] < (low + high) / 2 < span[1]]
            found[covering[-1:]] += high - low
        return found

    ends = [-1, 1, *(discs[:, 0] - discs[:, 2]), *(discs[:, 0] + discs[:, 2])]
    angles = (np.arange(60) + 0.5) * math.pi / 60  # the points crowd where a circle turns
    total = 0
    for low, high in pairwise(np.unique(np.clip([*ends, *rectangles[:, :2].ravel()], -1, 1))):
        for angle in angles:
            weight = (high - low) * math.sin(angle) * math.pi / 120
            total += weight * heights(low + (high - low) * (1 - math.cos(angle)) / 2)
    return total


@pytest.mark.parametrize("seed", range(3))
def test_random_shapes_get_their_areas_and_pass_the_patch_test(seed):
    # On a coarse grid of places, edges often touch and coincide.
    random = np.random.default_rng(seed)
    discs = np.c_[random.integers(-6, 7, (2, 2)), [5, 3]] / 8
    corners = random.integers(-7, 5, (2, 2)) / 8
    rectangles = np.repeat(corners, 2, axis=1) + np.array([[0, 0.5, 0, 0.25], [0, 0.001, 0, 1]])
    materials = {}
    for k, (circle, sides) in enumerate(zip(discs.tolist(), rectangles.tolist(), strict=True)):
        materials |= {f"disc{k}": disc(*circle), f"bar{k}": {"x": sides[:2], "y": sides[2:]}}
    domain = BOX | {"materials": materials}
    assert areas(domain)[1:] == pytest.approx(painted(discs, rectangles), rel=2e-3)
    config = laplace(domain, basis="lagrange:2")
    config["problem"]["exact"] = "x"
    assert fem_cli.run(config).errors["max"] < 1e-9


def test_a_thin_layer_takes_few_cells_and_no_flat_angle():
    layer = {"polygon": [[-2, -0.9], [2, 0.3], [2, 0.3 + 1e-6], [-2, -0.9 + 1e-6]]}
    section = MeshSection(size=0.1)
    domain = part({"polygon": L_SHAPE, "materials": {"foil": layer}})
    mesh = domain.simplex_mesh(section)
    x, y = mesh.topology.p[:, mesh.topology.t]
    sides = np.roll(x + 1j * y, 1, axis=0) - (x + 1j * y)
    assert np.abs(sides).max() <= 0.1
    assert np.abs(np.angle(-sides / np.roll(sides, 1, axis=0))).max() < math.radians(140)
    assert mesh.cell_count < 2500
    assert domain.simplex_count(section) == pytest.approx(mesh.cell_count, rel=0.2)


def test_a_fine_mesh_is_whole():
    mesh = part(disc(0, 0, 1)).simplex_mesh(MeshSection(size=0.02))
    ends = mesh.topology.p[:, mesh.topology.facets]
    assert np.linalg.norm(ends[:, 0] - ends[:, 1], axis=0).max() <= 0.02
    assert mesh.interior(0)[1].sum() == pytest.approx(math.pi, rel=1e-9)


def test_each_degree_gains_an_order_on_the_lagged_pipe():
    vary = {"basis": ["lagrange:2", "lagrange:3"], "mesh.refine": [0, 1]}
    runs = fem_cli.compare(ROOT / "configs/lagged-pipe.yaml", vary=vary)
    assert [runs[1].orders["l2"], runs[3].orders["l2"]] == pytest.approx([3, 4], abs=0.25)
    assert not codes(runs[3])


def test_points_on_the_true_curve_are_inside():
    config = laplace(disc(0, 0, 1), basis="lagrange:3", probes=[["cos(0.2)", "sin(0.2)"]])
    assert fem_cli.run(config).probes == pytest.approx([math.cos(0.2)], abs=1e-5)
    with pytest.raises(InputError, match=r"outside the domain \(a disc of radius 1 about"):
        fem_cli.run(config | {"probes": [[0.6, 0.800001]]})
    # This lies between a hole's arc and its chord.
    assert not part(QUARTER_RING).contains(np.array([[0.6], [0.7999]]))[0]


def test_corners_have_the_angles_of_the_true_tangents():
    assert part(disc(0, 0, 1)).corners() == []
    angles = [corner.angle for corner in part(QUARTER_RING).corners()]
    assert angles == pytest.approx([math.pi / 2] * 4)
    fillet = {"polygon": [[0, 0], [2, 0], [2, 1], [1, 2], [0, 2]], "edges": ["wall"] * 5}
    fillet["edges"][2] = "round"
    corners = part(fillet | {"arcs": {"round": {"center": [1, 1]}}}).corners()
    assert [corner.angle for corner in corners if "round" in corner.edges] == [math.pi] * 2


def test_the_ends_of_an_arc_may_be_typed_to_seven_digits():
    sector = {"polygon": [[0, 0], [1, 0], [0.7071068, 0.7071068]]}
    sector["arcs"] = {"edge2": {"center": [0, 0]}}
    assert areas(sector) == pytest.approx([math.pi / 8], rel=1e-6)


def test_the_problem_and_the_outline_show_every_shape():
    domain = disc(0, 0, 1) | {"holes": [disc(0, 0, 0.2)], "materials": {"a": {"y": [0.5, 2]}}}
    domain["cracks"] = [{"from": [0.5, 0], "to": [1, 0]}]
    problem = assembled(laplace(domain)).problem
    lines = dict(problem.describe())
    assert lines["materials"] == "a: 0.5 < y < 2"
    assert "less a disc of radius 0.2 about (0, 0), cracked from (0.5, 0)" in lines["domain"]
    length = np.linalg.norm(np.diff(problem.domain.outline(), axis=1), axis=2).sum()
    assert length == pytest.approx(2.4 * math.pi + math.sqrt(3) + 0.5, rel=1e-3)


def with_arc(centre, name="arc"):
    return QUARTER_RING | {"arcs": {name: {"center": centre}}}


HALF = {"polygon": [[-1, 0], [1, 0], [0, 2]], "arcs": {"edge1": {"center": [0, 0]}}}
DENTED = {"polygon": [[0, 0], [2, 0], [2, 0.2], [0, 0.2]], "arcs": {"edge1": {"center": [1, -1]}}}


@pytest.mark.parametrize(
    ("domain", "key", "words"),
    [
        (with_arc([0.1, 0]), "arcs.arc.center", "not equally far from the centre: 1.9 and 2.00"),
        (with_arc([0, 0], "ark"), "arcs.ark", "no edge of a polygon has this name"),
        (HALF, "arcs.edge1", "half circle"),
        (DENTED, "polygon", "edge 1 of the polygon crosses edge 3"),
        (disc(0, 0, 0), "circle.radius", "above 0"),
        (disc(0, 0, 1) | {"edges": ["a", "b"]}, "edges", "a circle is one edge"),
        (disc(0, 0, 1) | {"holes": [disc(0.9, 0, 0.3)]}, "holes.0.circle", "circle crosses hole 1"),
        (disc(0, 0, 1) | {"holes": [disc(0.3, 0.4, 0.5)]}, "holes.0.circle", "touches hole 1"),
        (disc(0, 0, 1) | {"holes": [disc(0, 0, 2)]}, "holes.0", "outside the circle"),
        (BOX | {"holes": [disc(0, 0, 0.5), disc(0, 0, 0.2)]}, "holes.1", "inside hole 1"),
        (BOX | {"holes": [disc(0, 0, 0.5) | {"edges": ["top"]}]}, "edges", "a side of the box"),
        (BOX | {"z": [0, 1], "materials": {"a": disc(0, 0, 1)}}, "materials.a", "need a 2D domain"),
    ],
)
def test_bad_curves_are_named(domain, key, words):
    with pytest.raises(InputError, match=f"{key}: .*{words}"):
        part(domain)
