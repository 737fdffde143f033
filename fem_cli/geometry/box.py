"""Intervals, rectangles and bricks, and the nodes of their grids."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from fem_cli.arrays import Array, Index, Mask, composite_gauss, open_grid, outer
from fem_cli.config.sections import AXES, MeshSection
from fem_cli.config.settings import DEFAULT_CELLS
from fem_cli.errors import InputError
from fem_cli.geometry.blocks import Blocks, intervals_text
from fem_cli.geometry.domain import SLACK, Corner, Domain
from fem_cli.geometry.edges import polygon_edges
from fem_cli.geometry.graded import GradedAxis
from fem_cli.geometry.overlay import Layout, Shape
from fem_cli.geometry.part import Part
from fem_cli.geometry.points import Rule, at
from fem_cli.geometry.polygon import Polygon

if TYPE_CHECKING:
    from fem_cli.geometry.mesh import Mesh

_MOST_CELLS = 1e15  # past any memory; keeps a count from overflowing
SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
_EDGE_NAMES = ("bottom", "right", "top", "left")  # anticlockwise
# Cells per axis of the sample rules, by dimension and level. The counts share few factors.
_SAMPLE_CELLS = {1: (120, 509, 2310), 2: (20, 47, 120), 3: (6, 11, 20)}
_SAMPLE_POINTS = 4  # Gauss points in each of those cells
_ROUND_DOWN = 1 - 1e-12  # so that a size which divides an extent but for rounding adds no cell
_MOST_FITTED = 10_000  # equal cells along an axis that are worth suggesting
_SAME_LINE = 1e-13  # relative; a node so near the face of a material moves on to it


class Box(Domain):
    """An interval, a rectangle or a brick.

    Attributes:
        axis_names: What users call the axes.
        sides: For the name of each side, its axis, and 0 or 1 for the low or the high end.
        blocks: The box-shaped materials. Every grid has lines on their faces.
    """

    def __init__(
        self,
        bounds: Sequence[Sequence[float]],
        axis_names: Sequence[str] = AXES,
        materials: Mapping[str, Array] | None = None,
    ) -> None:
        self.axis_names = tuple(axis_names[: len(bounds)])
        self.bounds = np.array(bounds, dtype=float)
        self.sides = {
            name: (axis, side)
            for axis in range(self.dimension)
            for side, name in enumerate(SIDES[axis])
        }
        self.names = list(self.sides)
        self.blocks = Blocks(self.bounds, materials or {})
        self.materials = self.blocks.materials(self.axis_names)
        self.has_rest = self.blocks.is_seen(None)

    def axis_rules(self, level: int) -> list[tuple[Array, Array]]:
        """The points and weights along each axis whose product is `interior(level)`."""
        cells = _SAMPLE_CELLS[self.dimension][level]
        return [
            composite_gauss(_divided(fences, _shared(fences, cells)), _SAMPLE_POINTS)
            for fences in self.blocks.fences
        ]

    def interior(self, level: int = 0) -> Rule:
        points, weights = zip(*self.axis_rules(level), strict=True)
        return at(open_grid(points)), outer(weights)

    def boundary(self, name: str, level: int = 0) -> Rule:
        axis, side = self.sides[name]
        rules = self.axis_rules(level)
        rules[axis] = self.bounds[axis, side : side + 1], np.ones(1)
        points, weights = zip(*rules, strict=True)
        return at(open_grid(points), self.normal(name)), outer(weights)

    def normal(self, name: str) -> Array:
        """The outward unit normal of the side with that name."""
        axis, side = self.sides[name]
        return np.asarray(np.eye(self.dimension)[axis] * (2 * side - 1))

    def contains(self, points: Array) -> Mask:
        slack = SLACK * self.extents[:, None]
        inside = (points >= self.bounds[:, :1] - slack) & (points <= self.bounds[:, 1:] + slack)
        return np.asarray(inside.all(axis=0))

    def describe(self) -> str:
        return intervals_text(self.bounds, self.axis_names)

    def as_polygon(self) -> Polygon:
        """A rectangle as a polygon whose edges have the names of its sides."""
        return Polygon([(_vertices(self.bounds), list(_EDGE_NAMES))])

    def corners(self) -> list[Corner]:
        return self.as_polygon().corners() if self.dimension == 2 else []

    def outline(self) -> Array:
        return (as_part(self) if self.materials else self.as_polygon()).outline()

    def junction(self) -> Array | None:
        return self.blocks.junction()

    def faces_along(self, axis: int) -> Array:
        return self.blocks.fences[axis][1:-1]

    def takes_simplices(self, mesh: MeshSection) -> bool:
        return mesh.shape == "triangle" and self.dimension > 1

    def simplex_count(self, mesh: MeshSection) -> float:
        return math.prod(map(float, self.cell_counts(mesh))) * math.factorial(self.dimension)

    def simplex_mesh(self, mesh: MeshSection) -> "Mesh":
        from fem_cli.geometry.mesh import box_mesh

        return box_mesh(self.nodes(mesh), self.sides)

    def cell_counts(self, mesh: MeshSection) -> list[int]:
        """Cells per axis, found without building anything, so that size can be checked first."""
        return [int(counts.sum()) * 2**mesh.refine for _, counts in self._stretches(mesh)]

    def cell_lengths(self, mesh: MeshSection) -> list[Array]:
        """The lengths that the cells have along each axis. A run of equal cells counts once."""
        return [
            graded.lengths(ends, counts, 2**mesh.refine)
            if graded
            else np.diff(ends) / counts / 2**mesh.refine
            for (ends, counts), graded in zip(
                self._stretches(mesh), self._graded(mesh), strict=True
            )
        ]

    def has_equal_cells(self, mesh: MeshSection) -> bool:
        """Whether the cells along each axis are alike, in spite of the materials' faces."""
        return all(np.ptp(each) <= 4 * SLACK * each.max() for each in self.cell_lengths(mesh))

    def fitting_counts(self, mesh: MeshSection) -> list[int] | None:
        """The next counts of equal cells whose lines meet every face, if they are not too many."""
        found = []
        for fences, count in zip(self.blocks.fences, self._wanted_counts(mesh), strict=True):
            places = ((fences - fences[0]) / np.ptp(fences)).tolist()
            fractions = [Fraction(place).limit_denominator(_MOST_FITTED) for place in places]
            multiple = math.lcm(*(fraction.denominator for fraction in fractions))
            miss = max(abs(a - b) for a, b in zip(fractions, places, strict=True))
            if multiple > _MOST_FITTED or miss * multiple > SLACK:
                return None
            found.append(multiple * math.ceil(count / multiple))
        return found

    def typical_spacing(self, mesh: MeshSection) -> float:
        """The mean size of the cell at a point. Unlike the mean cell, it ignores thin layers."""
        means = [
            (np.diff(ends) ** 2 / counts).sum() / np.ptp(ends)
            for ends, counts in self._stretches(mesh)
        ]
        return float(math.prod(means) ** (1 / self.dimension) / 2**mesh.refine)

    def nodes(self, mesh: MeshSection) -> list[Array]:
        """The grid lines along each axis."""
        return [
            (graded.nodes if graded else _divided)(ends, counts * 2**mesh.refine)
            for (ends, counts), graded in zip(
                self._stretches(mesh), self._graded(mesh), strict=True
            )
        ]

    def _graded(self, mesh: MeshSection) -> list[GradedAxis | None]:
        if mesh.grading is None:
            return [None] * self.dimension
        with_nodes = [name for name, nodes in mesh.nodes or () if nodes]
        gradings = mesh.grading.of_axes(self.axis_names, with_nodes)
        return [None if grading is None else GradedAxis(grading) for grading in gradings]

    def _wanted_counts(self, mesh: MeshSection) -> list[int]:
        cells = mesh.cells or [DEFAULT_CELLS]
        if len(cells) not in (1, self.dimension):
            message = f"give one count, or one for each of the {self.dimension} axes"
            raise InputError(message, "mesh.cells")
        counts = cells * self.dimension if len(cells) == 1 else list(cells)
        if mesh.size:
            diagonal = math.sqrt(self.dimension) if mesh.shape == "triangle" else 1.0
            ratios = (extent * diagonal / mesh.size for extent in self.extents.tolist())
            counts = [math.ceil(min(ratio * _ROUND_DOWN, _MOST_CELLS)) for ratio in ratios]
        return counts

    def _stretches(self, mesh: MeshSection) -> list[tuple[Array, Index]]:
        """For each axis the ends of its runs of cells, and how many each has at first.

        The cells of a run are equal, unless the axis is graded.
        """
        fences, counts = self.blocks.fences, self._wanted_counts(mesh)
        stretches = [
            (ends, _shared(graded.evened(ends) if graded else ends, count))
            for ends, count, graded in zip(fences, counts, self._graded(mesh), strict=True)
        ]
        for name, nodes in mesh.nodes or ():
            if nodes is None:
                continue
            key = ("mesh", "nodes", name)
            if name not in self.axis_names:
                raise InputError(f"the domain has no {name} axis; remove these nodes", key)
            axis = self.axis_names.index(name)
            low, high = self.bounds[axis]
            if max(abs(nodes[0] - low), abs(nodes[-1] - high)) > SLACK * (high - low):
                message = f"the nodes must run from {low:g} to {high:g}, the ends of the domain"
                raise InputError(message, key)
            ends = _with_faces(np.array([low, *nodes[1:-1], high]), self.faces_along(axis))
            stretches[axis] = ends, np.ones(len(ends) - 1, dtype=np.int64)
        return stretches


def as_part(box: Box) -> Part:
    """A 2D box with its materials, to be meshed with triangles that need no grid."""
    layout = Layout(rectangle(box.bounds), list(map(rectangle, box.blocks.bounds.values())))
    places = {material.name: material.place for material in box.materials}
    return Part(layout, places, box.describe(), has_own_names=False, is_rectangle=True)


def rectangle(bounds: Array) -> Shape:
    """With the names of a box's sides."""
    return Shape(polygon_edges(_vertices(bounds)), list(_EDGE_NAMES))


def _vertices(bounds: Array) -> Array:
    (left, right), (bottom, top) = bounds
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]])


def _shared(fences: Array, count: int) -> Index:
    """The fewest cells between each two fences that are no longer than `count` equal ones."""
    if len(fences) == 2:
        return np.array([count], dtype=np.int64)
    fractions = np.diff(fences) / np.ptp(fences)
    return np.asarray(np.ceil(count * fractions * (1 - SLACK)), dtype=np.int64)


def _divided(ends: Array, counts: Index) -> Array:
    """The nodes of so many equal cells between each two ends."""
    if len(ends) == 2:
        return np.linspace(ends[0], ends[1], counts[0] + 1)
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), ends)


def _with_faces(nodes: Array, faces: Array) -> Array:
    nodes = nodes.copy()
    for face in faces:
        nearest = np.abs(nodes - face).argmin()
        if abs(nodes[nearest] - face) <= _SAME_LINE * np.abs(nodes[[0, -1]]).max():
            nodes[nearest] = face
    return np.union1d(nodes, faces)
