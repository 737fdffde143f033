"""Gmsh files: every format against what Gmsh itself reports, damaged files, and unfused parts."""

import json
import random
import re
import tracemalloc

import numpy as np
import pytest
import skfem

import fem_cli
from fem_cli.geometry.box_pairs import overlapping_boxes
from fem_cli.geometry.contact import find_contact
from fem_cli.geometry.gmsh import MeshFile
from fem_cli.geometry.mesh import Mesh, box_mesh, simplices
from fem_cli.geometry.msh import MshError, read_msh
from fem_cli.geometry.msh.element_types import ELEMENT_TYPES
from fem_cli.geometry.topology import distinct_sets
from tests.support import DATA, codes, message_of

FOLDER = DATA / "gmsh"  # make.py there writes the files
REPORTED = json.loads((FOLDER / "reported.json").read_text())
FILES = sorted(path.name for path in FOLDER.glob("*.msh"))
SOLVABLE = [name for name in FILES if name.startswith(("plate", "brick", "xz", "yz", "saveall-4"))]


def content_of(name):
    return (FOLDER / name).read_bytes()


def groups_in(content):
    """As make.py reports them: the number of distinct elements, and the sum of their centres."""
    contents = read_msh(content)
    elements = {}
    for block in contents.blocks:
        for tag, rows in block.groups.items():
            name = f"{block.type.dimension} {contents.group_name(block.type.dimension, tag)}"
            elements.setdefault(name, set()).update(map(frozenset, block.nodes[rows].tolist()))
    return {
        name: [len(found), *sum(contents.points[list(nodes)].mean(axis=0) for nodes in found)]
        for name, found in elements.items()
    }


def reported(name):
    return {group: pytest.approx(found, abs=1e-8) for group, found in REPORTED[name].items()}


def series(path, **changes):
    """Two materials in series, with u = 0.75 where they meet."""
    problem = {
        "type": "laplace",
        "domain": {"file": str(path)},
        "diffusion": {"left": 1, "hard": 3},
        "boundary": {"left": 0, "Kühler end": 1, 8: {"neumann": 0}, "default": {"neumann": 0}},
    }
    return {"problem": problem | changes}


@pytest.mark.parametrize("name", FILES)
def test_the_groups_are_those_that_gmsh_reports(name):
    assert groups_in(content_of(name)) == reported(name)


def test_the_element_types_are_those_that_gmsh_reports():
    for number, expected in REPORTED["element types"].items():
        kind = ELEMENT_TYPES[int(number)]
        assert [kind.dimension, kind.order, kind.node_count] == expected


@pytest.mark.parametrize("name", SOLVABLE)
def test_two_materials_in_series(name):
    probe = [1, 0.3, 0.6] if name.startswith("brick") else [1, 0.3]
    run = fem_cli.run(series(FOLDER / name), {"probes": [probe]})
    assert run.probes == pytest.approx([0.75], abs=1e-12)
    assert run.energy == pytest.approx(0.75, abs=1e-12)
    assert codes(run) == []


RESAVED = {
    "CRLF": lambda text: text.replace(b"\n", b"\r\n"),
    "byte-order mark": lambda text: b"\xef\xbb\xbf" + text,
    "Latin-1": lambda text: text.decode().encode("latin-1"),
    "blank lines and tabs": lambda text: text.replace(b"\n", b" \n\n").replace(b"0 0", b"0\t 0"),
    "no last line break": lambda text: text.rstrip(),
    "comments first": lambda text: b"$Comments\n$Nodes cost $5\n$EndComments\n" + text,
    "unknown section": lambda text: text.replace(b"$Nodes", b"$Mine\n\xff 1\n$EndMine\n$Nodes"),
}


@pytest.mark.parametrize("change", RESAVED)
@pytest.mark.parametrize("name", ["plate-2.2.msh", "plate-4.0.msh", "plate-4.1.msh"])
def test_files_that_an_editor_saved(name, change):
    assert groups_in(RESAVED[change](content_of(name))) == reported(name)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("xz-4.1.msh", "triangles in the xz plane, whose x and z are taken as x and y"),
        ("yz-4.1.msh", "triangles in the yz plane, whose y and z are taken as x and y"),
        ("plate-4.1.msh", "triangles"),
    ],
)
def test_the_description_names_another_plane(name, text):
    domain = MeshFile(content_of(name), name, [])
    assert domain.describe().endswith(text)
    assert domain.bounds.tolist() == [[0, 2], [0, 1]]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("rod-4.1.msh", r"it is a 1D mesh.*write domain: \{x: \[a, b\]\}"),
        ("rod-2.2.msh", "a 1D problem needs no file"),
        ("only-curves-4.1.msh", "no triangles or tetrahedra; mesh the surface.*physical group"),
        ("only-curves-2.2.msh", "mesh the surface.*physical group"),
        ("saveall-2.2.msh", "boundary.left: .*2.2 loses them.*without Mesh.SaveAll"),
        ("saveall-2.2-binary.msh", "2.2 loses them"),
        ("mixed-4.1.msh", "prisms are unsupported; mesh with tetrahedra alone"),
    ],
)
def test_files_that_cannot_serve_get_their_own_advice(name, words):
    with pytest.raises(fem_cli.InputError, match=words):
        fem_cli.run(series(FOLDER / name, diffusion=1))


def test_the_file_of_one_partition_leaves_out_its_ghost_cells():
    name = "piece-4.1_1.msh"
    assert MeshFile(content_of(name), name, []).mesh.cell_count == REPORTED[name]["2 6"][0]


def test_a_file_that_lost_its_groups_still_serves_with_a_default():
    config = series(FOLDER / "saveall-2.2.msh", diffusion=1, boundary={"default": "x"})
    assert fem_cli.run(config).mean == pytest.approx(1)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"$NOD\n0\n$ENDNOD\n", "version 1 of"),
        (b"$MeshFormat\n3 0 8\n$EndMeshFormat\n", "version 3 of"),
        (b"Point(1) = {0, 0, 0};\n", "not a Gmsh mesh"),
        (b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", r"no \$Elements"),
    ],
)
def test_other_files_are_named(content, words):
    with pytest.raises(MshError, match=words):
        read_msh(content)


@pytest.mark.parametrize(
    "name", ["plate-2.2.msh", "plate-parametric-2.2-binary.msh", "plate-4.1-binary.msh"]
)
def test_a_file_that_is_cut_off_anywhere_says_where(name):
    content = content_of(name)
    for length in range(content.index(b"$PhysicalNames"), len(content) - 1, 7):
        part = content[:length]
        place = f"byte {length - 1}" if "binary" in name else f"line {len(part.splitlines())}"
        with pytest.raises(MshError, match=rf"cut off (in|after) \$\w*, at {place}\b"):
            read_msh(part)


@pytest.mark.parametrize("section", ["Nodes", "Elements"])
@pytest.mark.parametrize(
    "name", ["plate-2.2.msh", "plate-parametric-2.2.msh", "plate-4.0.msh", "plate-4.1.msh"]
)
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda line: line[:-1], "should have"),
        (lambda line: [*line, b"1"], "should have"),
        (lambda line: [*line[:-1], b"0,5"], '"0,5" is not a'),
        (lambda line: [*line[:-1], b"-"], '"-" is not a'),
    ],
    ids=["lost", "added", "comma", "sign"],
)
def test_a_damaged_line_is_named(name, section, change, words):
    lines = content_of(name).split(b"\n")
    end = next(k for k, line in enumerate(lines) if re.match(rf"\$End\w*{section}", line.decode()))
    lines[end - 1] = b" ".join(change(lines[end - 1].split()))
    with pytest.raises(MshError, match=rf"damaged in \$\w*{section}, at line {end}: .*{words}"):
        read_msh(b"\n".join(lines))


def test_a_lost_number_is_blamed_on_its_line_and_not_on_a_later_one():
    lines = content_of("brick-4.1.msh").split(b"\n")
    number = lines.index(b"$Elements") + 4  # counted from 1: the first element
    lines[number - 1] = lines[number - 1].split()[0]
    with pytest.raises(MshError, match=f"at line {number}: the line should have 2 numbers, not 1"):
        read_msh(b"\n".join(lines))


def test_a_missing_node_is_named_with_its_byte():
    content = content_of("plate-4.1-binary.msh")
    end = content.index(b"\n$EndElements")
    with pytest.raises(MshError, match=rf"\$Elements, at byte {end - 32}: .* node 999,"):
        read_msh(content[: end - 8] + (999).to_bytes(8, "little") + content[end:])


def test_a_node_may_be_repeated_but_not_moved():
    content = content_of("plate-2.2.msh")
    again = b"$Nodes\n1\n1 0 0 %d\n$EndNodes\n$Elements"
    assert groups_in(content.replace(b"$Elements", again % 0)) == reported("plate-2.2.msh")
    with pytest.raises(MshError, match="node 1 is given twice"):
        read_msh(content.replace(b"$Elements", again % 1))


@pytest.mark.parametrize("count", [10**8, 2**62])
@pytest.mark.parametrize("section", [b"$Nodes\n", b"$Elements\n"])
@pytest.mark.parametrize("version", ["2.2", "2.2-binary", "4.0", "4.1", "4.1-binary"])
def test_a_lying_count_allocates_nothing(version, section, count):
    before, after = content_of(f"plate-{version}.msh").split(section)
    if version == "4.1-binary":
        after = count.to_bytes(8, "little") + after[8:]
    else:
        after = re.sub(rb"\d+", b"%d" % count, after, count=1)
    tracemalloc.start()
    try:
        with pytest.raises(MshError, match=f"damaged in .{section[1:-1].decode()}, at"):
            read_msh(before + section + after)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def mutated(content, generator):
    """The file with a few bytes, words or lines changed, lost or repeated."""
    words = [
        b"0",
        b"-1",
        b"3",
        b"4",
        b"15",
        b"1e300",
        b"nan",
        b"2147483647",
        b"9" * 19,
        b"9" * 5000,
    ]
    raw = [b"\xff" * 8, b"\0" * 8, b"\xff\xff\xff\x7f", b"\3\0\0\0", b"\n", b"$", b" "]
    for _ in range(generator.choice([1, 1, 2, 4])):
        place = generator.randrange(len(content))
        before, after = content[:place], content[place:]
        patch = generator.choice([*raw, generator.randbytes(1)])
        content = generator.choice(
            [
                before + patch + after[len(patch) :],
                before + re.sub(rb"[-\d.]+", generator.choice(words), after, count=1),
                before + re.sub(rb"\n.*", generator.choice([b"", rb"\g<0>\g<0>"]), after, count=1),
                before + after[generator.randrange(1, 40) :],
            ]
        )
    return content


@pytest.mark.filterwarnings("error")
def test_a_mutated_file_is_a_sound_mesh_or_an_input_error():
    generator = random.Random(1)
    refused = 0
    for name in FILES * 25:
        try:
            domain = MeshFile(mutated(content_of(name), generator), name, [])
        except fem_cli.InputError as error:
            assert error.message.isprintable() and len(error.message) < 400
            refused += 1
        else:
            assert (domain.mesh.volumes > 0).all()
            find_contact(domain.mesh)
    assert 0.5 < refused / (25 * len(FILES)) < 1


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshTet])
def test_facets_are_numbered_as_scikit_fem_does(kind):
    plain = kind().refined(2)
    shuffle = np.random.default_rng(0).permutation(plain.nvertices)
    points, cells = plain.p[:, np.argsort(shuffle)], shuffle[plain.t]
    ours, theirs = Mesh(simplices(points, cells)).refined(1).topology, kind(points, cells).refined()
    for name in ["p", "t", "facets", "t2f", "f2t", *(["edges", "t2e"] if plain.dim() == 3 else [])]:
        assert np.array_equal(getattr(ours, name), getattr(theirs, name))


def test_sets_of_large_numbers_do_not_overflow():
    vertices = np.random.default_rng(0).choice([0, 5, 2**30, 2**31 - 1], (4, 300))
    _, first, numbers = np.unique(
        np.sort(vertices, axis=0), axis=1, return_index=True, return_inverse=True
    )
    assert [part.tolist() for part in distinct_sets(vertices)] == [
        first.tolist(),
        numbers.ravel().tolist(),
    ]


@pytest.mark.parametrize("count", [1, 2, 300])
def test_overlapping_boxes_against_all_pairs(count):
    generator = np.random.default_rng(0)
    lows = generator.random((3, count))
    highs = lows + generator.random((3, count)) ** 4
    meet = (lows[:, :, None] <= highs[:, None]).all(axis=0)
    found = [
        sorted(pair)
        for batch in overlapping_boxes(lows, highs)
        for pair in np.transpose(batch).tolist()
    ]
    assert sorted(found) == np.argwhere(np.triu(meet & meet.T, 1)).tolist()


def grid(dimension, x, y=(0, 1), z=(0, 1), cells=2):
    topology = box_mesh(
        [np.linspace(*ends, cells + 1) for ends in (x, y, z)[:dimension]], {}
    ).topology
    return topology.p, topology.t


def placed(parts, scale=1.0, shift=0.0):
    """The parts as one mesh, turned so that no facet is parallel to an axis."""
    starts = np.cumsum([0, *(points.shape[1] for points, _ in parts)])
    points = np.hstack([points for points, _ in parts])
    turn = np.linalg.qr(np.random.default_rng(0).random((len(points),) * 2))[0]
    cells = np.hstack([cells + start for (_, cells), start in zip(parts, starts, strict=False)])
    return Mesh(simplices(scale * turn @ points + shift, cells))


MIDDLE = (0.3, 0.4)
PLACEMENTS = [(1, 0), (1e-9, 0), (1, 5e6)]


@pytest.mark.parametrize(("scale", "shift"), PLACEMENTS)
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("other", "meets"),
    [
        pytest.param({"x": (1, 2)}, True, id="twin nodes"),
        pytest.param({"x": (1, 2), "y": MIDDLE, "z": MIDDLE}, True, id="T junction"),
        pytest.param({"x": (0.7, 2), "y": (0.1, 1.3), "z": (0.2, 1.3)}, True, id="overlap"),
        pytest.param({"x": MIDDLE, "y": MIDDLE, "z": MIDDLE}, True, id="inside"),
        pytest.param({"x": (-1, 2), "y": MIDDLE, "z": MIDDLE, "cells": 1}, True, id="through"),
        pytest.param({"x": (-1, 2), "y": (1, 2), "z": MIDDLE, "cells": 1}, True, id="across"),
        pytest.param({"x": (1 + 1e-6, 2), "cells": 3}, False, id="narrow gap"),
        pytest.param({"x": (2, 2 + 1e-6)}, False, id="foil"),
    ],
)
def test_contact_between_two_parts(other, meets, dimension, scale, shift):
    mesh = placed([grid(dimension, (0, 1)), grid(dimension, **other)], scale, shift)
    contact = find_contact(mesh)
    assert (contact is not None) == meets
    if meets:
        first_part = placed([grid(dimension, (0, 1))], scale, shift)
        assert first_part.locate(contact[:, None])[1] < 1e-6


@pytest.mark.parametrize("dimension", [2, 3])
def test_an_island_in_a_cavity_and_tiny_cells_are_no_contact(dimension):
    points, cells = grid(dimension, (0, 1), cells=3)
    is_middle = (np.abs(points[:, cells].mean(axis=1) - 0.5) < 1 / 6).all(axis=0)
    island = grid(dimension, (0.4, 0.6), (0.4, 0.6), (0.4, 0.6))
    assert find_contact(placed([(points, cells[:, ~is_middle]), island])) is None
    graded = box_mesh([np.append(0, np.logspace(-12, 0, 7))] * dimension, {})
    assert find_contact(graded) is None


def test_a_hanging_node_and_a_doubled_cell_are_contact():
    points = np.array([[0, 0], [2, 0], [1, 1], [1, 0], [1, -1]], float).T
    hanging = Mesh(simplices(points, np.array([[0, 1, 2], [0, 3, 4], [3, 1, 4]]).T))
    assert find_contact(hanging).tolist() == [1, 0]
    points[1, 3] = 0.5
    doubled = Mesh(simplices(points, np.array([[0, 1, 2], [0, 1, 3], [0, 1, 4]]).T))
    assert find_contact(doubled).tolist() == [1, 0]


def test_the_warning_names_the_place(tmp_path):
    (tmp_path / "t.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        "$Nodes\n6\n1 0 0 0\n2 2 0 0\n3 1 1 0\n4 0.5 0 0\n5 0 -1 0\n6 1 -1 0\n$EndNodes\n"
        "$Elements\n2\n1 2 0 1 2 3\n2 2 0 4 5 6\n$EndElements\n"
    )
    config = series(tmp_path / "t.msh", diffusion=1, boundary={"default": "x"})
    run = fem_cli.run(config, {"basis": "lagrange:3"})
    assert "touch or overlap at (0.5, 0)" in message_of(run, "unfused")
