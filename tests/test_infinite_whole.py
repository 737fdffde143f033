"""Infinite elements with data on their sides, at cracks, between materials and on given meshes."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import jn_zeros

import fem_cli
from fem_cli.assemblers.infinite import layers
from fem_cli.geometry.polygon import Polygon
from fem_cli.geometry.triangulate import triangulate
from tests.support import L_SHAPE, ROOT, assembled, codes, manufactured

EDGES = ["first", "far", "far", "far", "far", "second"]
SQUARE = [[-1, -1], [1, -1], [1, 1], [-1, 1]]
FREE, FLUX = {"neumann": 0}, {"neumann": "auto"}
ROBIN = {"robin": {"a": "2 + x - y", "g": "auto"}}
SMOOTH = "exp(x)*cos(y + 0.3)"  # harmonic
NO_ESTIMATE = {"measure.error_estimate": False}


def solved(config, basis="infinite:6", size=0.5, **settings):
    return fem_cli.run(config, {"basis": basis, "mesh.size": size, **NO_ESTIMATE, **settings})


def l_shape(exact, first, second, **terms):
    boundary = {"first": first, "second": second, "far": "auto"}
    return manufactured({"polygon": L_SHAPE, "edges": EDGES}, exact, boundary, **terms)


def first_coefficients(run):
    return [found["coefficients"][0] for found in run.singularities]


def test_motz_to_twelve_digits():
    run = fem_cli.run(ROOT / "configs/motz.yaml", {"basis.degree": 6, "mesh.refine": 2})
    # Derived without fem in test_references.py.
    published = [401.162453745234, 87.655920195088]
    assert run.singularities[0]["coefficients"][:2] == pytest.approx(published, rel=1e-12)


SIDES = {
    "values": (f"3*r^(2/3)*sin(2*theta/3) + {SMOOTH}", "auto", "auto"),
    "fluxes": (f"3*r^(2/3)*cos(2*theta/3) + {SMOOTH}", FLUX, FLUX),
    "a value and a flux": (f"3*r^(1/3)*sin(theta/3) + {SMOOTH}", "auto", FLUX),
    "robin": (f"3*r^(2/3)*cos(2*theta/3) + {SMOOTH}", ROBIN, ROBIN),
    "robin and a value": (f"3*r^(1/3)*cos(theta/3) + {SMOOTH}", ROBIN, "auto"),
}


@pytest.mark.parametrize("name", SIDES)
def test_data_on_the_sides(name):
    config = l_shape(*SIDES[name], source=0)
    run = solved(config, "infinite:8", 1, probes=[[0, 0], [-0.02, 0.01]])
    assert codes(run) == [] and run.errors["h1"] < 5e-5 and run.errors["l2"] < 1e-6
    assert first_coefficients(run) == pytest.approx([3], abs=1e-8)
    assert run.singularities[0]["value"] == pytest.approx(math.cos(0.3), abs=1e-9)
    exact = run._solution.first.assembler.problem.exact_gradient
    gradient = [float(part({"x": np.array(-0.02), "y": np.array(0.01)})) for part in exact]
    assert run["gradients"] == [[None, None], pytest.approx(gradient, rel=1e-4)]
    assert abs(sum(run["flux"].values())) < 1e-11
    assert run["steepest"]["value"] is None and run["steepest"]["singular_at"] == [0, 0]


def test_data_on_the_sides_keep_the_full_order():
    config = l_shape(*SIDES["robin and a value"], source=0) | {"basis": "infinite:4"}
    _, run = fem_cli.compare(config, {"mesh.size": 0.5}, vary={"mesh.refine": [1, 2]})
    assert [run.orders["h1"], run.orders["l2"]] == pytest.approx([4, 5], abs=0.2)


def test_the_flux_through_each_singular_side():
    run = solved(l_shape(*SIDES["values"], source=0))
    # The flux through a side is the rise of the conjugate function along it.
    first = -3 + (math.e - 1) * math.sin(0.3)
    second = -3 + math.sin(0.3) - math.sin(-0.7)
    assert [run["flux"]["first"], run["flux"]["second"]] == pytest.approx([first, second], abs=1e-7)


def test_a_large_value_at_a_free_corner_does_not_swamp_its_coefficients():
    exact = "100*besseli(0, r) + 3*gamma(5/3)*2^(2/3)*besseli(2/3, r)*cos(2*theta/3)"
    run = solved(l_shape(exact, FREE, FREE, reaction=1, source=0), "infinite:8")
    assert run.singularities[0]["coefficients"] == pytest.approx([3, 0], abs=1e-9)


def test_a_coefficient_is_withheld_where_the_data_hide_it():
    singular_data = solved(
        l_shape("r^(2/3)*cos(2*theta/3)", "auto", "auto", source=0), "infinite:3"
    )
    assert singular_data.singularities[0]["coefficients"] == []
    # The second mode goes with r, as the data do.
    resonant = solved(l_shape(*SIDES["a value and a flux"], source=0), "infinite:3")
    assert len(resonant.singularities[0]["coefficients"]) == 1


@pytest.mark.parametrize(
    "terms",
    [
        {"reaction": 300},
        {"reaction": -30},
        {"reaction": "10*exp(x*y)", "diffusion": "2 + sin(3*x) + y"},
        {"reaction": "if(r < 0.1, 50, 1)", "diffusion": [["2 + x", "y/2"], ["y/2", 1]]},
    ],
)
def test_the_series_equals_condensing_one_layer_at_a_time(terms, monkeypatch):
    config = l_shape("x", "1 + x^2", {"robin": {"a": "2 + y", "g": "cos(y)"}}, **terms)
    config["problem"]["source"] = "exp(x)"
    config |= {"basis": {"family": "infinite", "degree": 3, "corners": [0, 0]}, "mesh": {"size": 1}}

    def element_and_inside():
        (patch,) = assembled(config).patches
        element = patch.element
        inside = element.values(np.linspace(1, 2, patch.layer.width))
        return len(element._singles), element.matrix, element.load, inside[:, :10]

    singles, *summed = element_and_inside()
    monkeypatch.setattr(layers, "_DEEPEST_FIT", 2.0)
    all_singles, *one_by_one = element_and_inside()
    assert singles < all_singles / 2
    for found, expected in zip(summed, one_by_one, strict=True):
        assert found == pytest.approx(expected, abs=1e-11)


def test_pure_neumann_with_a_source_and_fluxes_has_the_mean_zero():
    config = l_shape("r^(2/3)*cos(2*theta/3) + x^2 + y", FLUX, FLUX, source=-2)
    run = solved(config, **{"problem.boundary.far": FLUX})
    assert codes(run) == ["nullspace"] and abs(run.mean) < 1e-12 and run.errors["l2"] < 1e-6


@pytest.mark.parametrize(
    ("faces", "mode"), [("auto", "sin"), (FLUX, "cos"), ({"robin": {"a": 2, "g": "auto"}}, "cos")]
)
def test_a_crack_from_the_boundary(faces, mode):
    domain = {"polygon": SQUARE, "cracks": [{"from": [0, 0], "to": [1, 0], "name": "slit"}]}
    exact = f"3*sqrt(r)*{mode}(theta/2) + {SMOOTH}"
    config = manufactured(domain, exact, {"slit": faces, "default": "auto"}, source=0)
    run = solved(config, "infinite:8", 1, probes=[[0.1, 1e-7], [0.1, -1e-7]])
    assert run.errors["h1"] < 1e-4 and first_coefficients(run) == pytest.approx([3], abs=1e-7)
    opening = 6 * math.sqrt(0.1) if mode == "cos" else 0
    assert run.probes[0] - run.probes[1] == pytest.approx(opening, abs=1e-6)


def test_a_centre_crack_in_a_sheared_strip_has_the_known_stress_intensity():
    # K = tau sqrt(2 b tan(pi a / 2 b)) for the half-length a and the half-width b.
    run = fem_cli.run(ROOT / "configs/cracked-plate.yaml", {"basis": "infinite:6"})
    modulus, stress, a, b = 80000, 100, 0.5, 1
    intensities = modulus * math.sqrt(math.pi / 2) * np.abs(first_coefficients(run))
    closed_form = stress * math.sqrt(2 * b * math.tan(math.pi * a / (2 * b)))
    assert intensities == pytest.approx([closed_form] * 2, rel=1e-7)


def test_a_slanted_crack_far_from_the_origin():
    def strengths(turn, shift):
        def moved(points):
            return (
                np.array(points) @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
                + shift
            ).tolist()

        tip, other = moved([[-0.3, 0.1], [0.4, 0.1]])
        domain = {"polygon": moved(SQUARE), "cracks": [{"from": tip, "to": other, "name": "slit"}]}
        boundary = {"slit": {"robin": {"a": 1, "g": 2}}, "edge1": 1, "default": FREE}
        problem = {"type": "poisson", "domain": domain, "source": 1, "boundary": boundary}
        return first_coefficients(solved({"problem": problem}))

    assert strengths(2.2, [30, -7]) == pytest.approx(strengths(0, 0), rel=1e-6)


def test_two_materials_that_meet_at_the_corner():
    # u = r^a sin(a theta) in the first quadrant, and c r^a sin(a (3 pi/2 - theta)) in the others.
    def mismatch(a):
        one, two = a * math.pi / 2, a * math.pi
        return 10 * math.cos(one) * math.sin(two) + math.sin(one) * math.cos(two)

    a = brentq(mismatch, 0.5, 0.99)
    c = math.sin(a * math.pi / 2) / math.sin(a * math.pi)
    exact = f"3*r^{a}*if(theta < pi/2, sin({a}*theta), {c}*sin({a}*(3*pi/2 - theta)))"
    config = l_shape(exact, 0, 0, diffusion={"steel": 10, "default": 1}, source=0)
    config["problem"]["domain"]["materials"] = {"steel": {"x": [0, 1], "y": [0, 1]}}
    run = solved(config)
    assert run.singularities[0]["exponents"][0] == pytest.approx(a, abs=1e-9)
    assert first_coefficients(run) == pytest.approx([3], abs=1e-8) and run.errors["h1"] < 1e-4


def test_a_patch_keeps_clear_of_a_material_and_of_an_arc():
    domain = {
        "polygon": L_SHAPE,
        "holes": [{"circle": {"center": [0.1, 0.5], "radius": 0.2}}],
        "materials": {"core": {"circle": {"center": [-0.3, 0], "radius": 0.1}}},
    }
    problem = {"type": "poisson", "domain": domain, "source": {"core": 5, "default": 1}}
    config = {
        "problem": problem | {"diffusion": {"core": 9, "default": 1}, "boundary": {"default": 0}}
    }
    run = solved(config, "infinite:4")
    assert run._solution.first.assembler.sites[0].radius == pytest.approx(0.1)
    graded = solved(config, "lagrange:4", accuracy=1e-3, norm="h1")
    assert run.energy == pytest.approx(graded.energy, rel=1e-5)


def test_a_corner_on_an_arc_is_refused():
    domain = {"polygon": L_SHAPE, "edges": EDGES, "arcs": {"first": {"center": [0.5, 2]}}}
    with pytest.raises(fem_cli.InputError, match=r"corner at \(0, 0\): an arc ends there"):
        solved(manufactured(domain, "x"))


def mesh_file(folder, loops, size, lower_face=None):
    """With a group for each name. `lower_face` marks the vertices of a crack, which is cut open."""
    mesh = triangulate(Polygon([(np.array(v, float), names) for v, names in loops]).loops, size)
    points, cells = mesh.topology.p.T.copy(), mesh.topology.t.T
    if lower_face:
        points[lower_face(*points.T), 1] = 0.0
    groups = list(enumerate(mesh.boundaries.items(), start=1))
    elements = [(2, 99, cell) for cell in cells]
    elements += [(1, k, ends) for k, (_, own) in groups for ends in mesh.topology.facets.T[own]]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", len(groups)]
    lines += [f'1 {k} "{name}"' for k, (name, _) in groups]
    lines += ["$EndPhysicalNames", "$Nodes", len(points)]
    lines += [f"{k} {x!r} {y!r} 0" for k, (x, y) in enumerate(points.tolist(), start=1)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for k, (kind, group, vertices) in enumerate(elements, start=1):
        lines.append(f"{k} {kind} 2 {group} {group} " + " ".join(map(str, vertices + 1)))
    path = folder / f"{size}.msh"
    path.write_text("\n".join(map(str, [*lines, "$EndElements", ""])))
    return {"file": str(path)}


def test_the_corner_of_a_gmsh_mesh_keeps_the_full_order(tmp_path):
    config = l_shape(*SIDES["a value and a flux"], source=0) | {"basis": "infinite:2"}
    config["problem"]["domain"] = mesh_file(tmp_path, [(L_SHAPE, EDGES)], 0.4)
    coarse, fine = fem_cli.compare(config, vary={"mesh.refine": [1, 2]})
    assert fine.orders["h1"] == pytest.approx(2, abs=0.25) and codes(fine) == []
    assert first_coefficients(fine) == pytest.approx([3], abs=2e-5)
    # So does a file that is finer itself, since the patch does not shrink with its cells.
    config["problem"]["domain"] = mesh_file(tmp_path, [(L_SHAPE, EDGES)], 0.1)
    assert fem_cli.run(config).errors["h1"] < coarse.errors["h1"] / 2


def test_a_crack_in_a_gmsh_mesh(tmp_path):
    outline = [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [1, -1], [1, -1e-6]]
    names = ["upper", *["far"] * 5, "lower"]
    domain = mesh_file(tmp_path, [(outline, names)], 0.4, lambda x, y: (x > 0) & (abs(y) < 2e-6))
    # On both faces theta is 0, so the far value is written to need none there.
    far = "3*sqrt((r - x)/2)"
    problem = {"type": "laplace", "domain": domain, "boundary": {"far": far, "default": 0}}
    run = fem_cli.run({"problem": problem, "basis": "infinite:7"}, NO_ESTIMATE)
    assert run.singularities[0]["angle"] == 2 * math.pi
    assert first_coefficients(run) == pytest.approx([3], abs=1e-6)


def test_the_edges_of_a_gmsh_circle_are_no_corners():
    run = fem_cli.run(ROOT / "configs/pipe.yaml", {"basis": "infinite:2", **NO_ESTIMATE})
    assert "no-corners" in codes(run)


def test_a_gmsh_mesh_with_no_room_for_a_patch_is_refused(tmp_path):
    config = l_shape("x", 0, 0)
    config["problem"]["domain"] = mesh_file(tmp_path, [(L_SHAPE, EDGES)], 3)
    with pytest.raises(fem_cli.InputError, match=r"raise mesh\.refine"):
        fem_cli.run(config, {"basis": "infinite"})


def membrane(domain, boundary=0, **eigen):
    return {
        "problem": {"type": "eigen", "domain": domain, "boundary": {"default": boundary}},
        "eigen": eigen,
    }


def test_the_l_shaped_membrane_with_a_double_eigenvalue():
    # Trefethen and Betcke, Computed eigenmodes of planar regions (2006). The eighth is double.
    run = solved(membrane({"polygon": L_SHAPE}, count=10), "infinite:8")
    assert run["eigenvalues"][0] == pytest.approx(9.6397238440219, rel=2e-11)
    published = [15.197252, 2 * np.pi**2, 29.521481, 31.912636, 41.474510, 44.948488]
    assert run["eigenvalues"][1:] == pytest.approx(
        [*published, *[5 * np.pi**2] * 2, 56.709610], abs=1e-6
    )
    assert abs(sum(run["flux"].values()) + run["eigenvalues"][0] * run.integral) < 1e-9


def test_an_eigenvalue_makes_the_combined_element_singular():
    config = membrane({"polygon": L_SHAPE}, {"robin": {"a": 3}}, count=2, near=70)
    config["problem"] |= {"capacity": "1 + x/3", "reaction": "2*y"}
    config |= {"basis": "infinite:3", "mesh": {"size": 1}}
    run = fem_cli.run(config, NO_ESTIMATE)
    mode = run._solution.first
    assert mode.assembler.capacity_integral(mode.state) == pytest.approx(1, abs=1e-10)
    for eigenvalue in run["eigenvalues"]:
        problem = config["problem"] | {"type": "bvp", "reaction": f"2*y - {eigenvalue}*(1 + x/3)"}
        del problem["capacity"]
        matrix = (
            assembled({"problem": problem, "basis": "infinite:3", "mesh": {"size": 1}})
            .system()
            .matrix
        )
        assert np.abs(np.linalg.eigvalsh(matrix.toarray())).min() < 1e-12


def test_the_modes_of_a_slit_disc_are_bessel_functions():
    domain = {
        "circle": {"center": [0, 0], "radius": 1},
        "cracks": [{"from": [0, 0], "to": [1, 0], "name": "slit"}],
    }
    run = solved(membrane(domain, count=2), "infinite:7")
    assert run["eigenvalues"] == pytest.approx([np.pi**2, jn_zeros(1, 1)[0] ** 2], rel=1e-8)
    # The first is sqrt(2 / pi r) sin(pi r) sin(theta / 2).
    assert first_coefficients(run) == pytest.approx([math.sqrt(2 * math.pi)], rel=1e-7)


def test_a_mode_that_lives_inside_the_patch_is_not_missed():
    config = membrane({"polygon": L_SHAPE}, FREE, count=3)
    config["problem"]["reaction"] = "160000*r^2"
    # The harmonic oscillator in a wedge: 2 omega (1 + exponent + 2 n).
    expected = [800 * (1 + exponent) for exponent in (0, 2 / 3, 4 / 3)]
    assert solved(config, "infinite:8", 1)["eigenvalues"] == pytest.approx(expected, rel=1e-7)
