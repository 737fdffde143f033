"""The keys of `problem.domain`."""

from collections.abc import Mapping, Set
from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from fem_cli.config.values import LISTED, KeyFault, Pair, Positive, Real, Section, Text, folded

LONGEST = 1e60  # lengths past this, or below its inverse, overflow in volumes and their squares
_OUTLINES: dict[str, Set[str]] = {
    "polygon": {"polygon", "edges", "arcs"},
    "circle": {"circle", "edges"},
}


def _rising(values: list[float]) -> list[float]:
    if len(values) < 2:
        raise ValueError("give at least two numbers")
    for low, high in pairwise(values):
        if not max(1e-14 * max(abs(low), abs(high)), 1 / LONGEST) < high - low < LONGEST:
            raise ValueError(
                f"the numbers must rise by a usable amount, but {high:g} follows {low:g}"
            )
    return values


Interval = Annotated[Pair, AfterValidator(_rising)]
Rising = Annotated[list[Real], AfterValidator(_rising)]


class Circle(Section):
    center: Pair = Field(description="[x, y]")
    radius: Positive = Field(description="above 0")


class ArcSection(Section):
    center: Pair = Field(description="[x, y], equally far from both ends of each such edge")


class Outline(Section):
    """A hole. The domain and its materials have these keys too."""

    polygon: list[Pair] | None = Field(
        None, description="vertices [[x, y], ...], in either orientation"
    )
    circle: Circle | None = Field(None, description="{center: [x, y], radius}: a disc")
    edges: Annotated[list[Text], LISTED] | None = Field(
        None, description="edge k joins vertex k to the next; a circle has one; default edge1, ..."
    )
    arcs: dict[str, ArcSection] | None = Field(
        None, description="{NAME: {center: [x, y]}}: the edges of that name are circular arcs"
    )

    def _kind(self, kinds: Mapping[str, Set[str]], choices: str) -> str:
        """The first of the `kinds` that is given. Refuses the keys that do not go with it."""
        given = self.model_fields_set
        kind = next((name for name in kinds if name in given), None)
        if kind is None:
            raise ValueError(f"give {choices}")
        if stray := sorted(given - kinds[kind]):
            raise KeyFault(stray[0], f'does not go with "{kind}"; remove one of them')
        return kind

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self._kind(_OUTLINES, "a {polygon: ...} or a {circle: ...}")
        return self


class _Intervals(Section):
    x: Interval | None = Field(None, description="[a, b]; its ends are left and right")
    y: Interval | None = Field(None, description="[a, b]; its ends are bottom and top")
    z: Interval | None = Field(None, description="[a, b]; its ends are back and front")
    r: Interval | None = Field(
        None, description="[a, b], in radial coordinates; z then ends in bottom and top"
    )


class MaterialSection(Outline, _Intervals):
    """A polygon, a disc, or a box. A box is endless along an axis that it leaves out."""

    @property
    def is_box(self) -> bool:
        return self.polygon is None and self.circle is None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        boxes = {axis: _Intervals.model_fields.keys() for axis in _Intervals.model_fields}
        self._kind(_OUTLINES | boxes, "a box {x: [a, b], ...}, a {polygon: ...} or a {circle: ...}")
        return self


class CrackSection(Section):
    start: Pair = Field(alias="from", description="one end, on the boundary or inside")
    stop: Pair = Field(alias="to", description="the other end")
    name: Text | None = Field(None, description="of both its faces; default crack1, ...")


class DomainSection(Outline, _Intervals):
    inside: Text | None = Field(
        None, description="keep the part of the box where this holds; adds curve"
    )
    holes: Annotated[list[Outline], LISTED] | None = Field(
        None, description="[{polygon or circle, edges, arcs}, ...] cut out of a 2D domain"
    )
    materials: dict[str, MaterialSection] | None = Field(
        None, description="{NAME: a box, polygon or circle}; a later one covers an earlier"
    )
    cracks: Annotated[list[CrackSection], LISTED] | None = Field(
        None, description="[{from, to, name}, ...]: straight cuts of no width in a 2D domain"
    )
    file: Text | None = Field(None, description="a Gmsh mesh, relative to the config file")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        drawn = {"holes", "materials", "cracks"}
        kinds = {
            "x": {"x", "y", "z", "inside", *drawn},
            "r": {"r", "z", "inside", *drawn},
            "polygon": {"polygon", "edges", "arcs", *drawn},
            "circle": {"circle", "edges", "arcs", *drawn},
            "file": {"file"},
        }
        choices = "a box {x: [a, b], ...}, a {polygon: ...}, a {circle: ...} or a {file: ...}"
        self._kind(kinds, choices)
        if self.x and self.z and not self.y:
            raise KeyFault("z", "a box with z needs y too; for a 2D problem use x and y")
        if self.inside and not (self.y or self.z):
            raise KeyFault("inside", "needs a 2D or 3D box; in 1D, change x instead")
        for name in self.materials or ():
            if folded(name) == "default":
                message = "default stands for all that is not named; rename the material"
                raise KeyFault(name, message, ("materials",))
        return self
