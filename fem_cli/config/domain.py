"""The keys of `problem.domain`."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from fem_cli.config.values import KeyFault, Pair, Real, Section, Text

LONGEST = 1e60  # lengths past this, or below its inverse, overflow in volumes and their squares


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


class Outline(Section):
    polygon: list[Pair] = Field(description="the vertices, in either orientation")
    edges: list[Text] | None = Field(None, description="a name for each edge")


class DomainSection(Section):
    x: Interval | None = Field(None, description="[a, b]; its ends are left and right")
    y: Interval | None = Field(None, description="[a, b]; its ends are bottom and top")
    z: Interval | None = Field(None, description="[a, b]; its ends are back and front")
    r: Interval | None = Field(
        None, description="[a, b], in radial coordinates; z then ends in bottom and top"
    )
    inside: Text | None = Field(
        None, description="keep the part of the box where this holds; adds curve"
    )
    polygon: list[Pair] | None = Field(
        None, description="vertices [[x, y], ...], in either orientation"
    )
    edges: list[Text] | None = Field(
        None, description="edge k joins vertex k to the next; default edge1, ..."
    )
    holes: list[Outline] | None = Field(
        None, description="[{polygon, edges}, ...] cut out of the polygon"
    )
    file: Text | None = Field(None, description="a Gmsh mesh, relative to the config file")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = self.model_fields_set
        kinds = {
            "x": {"x", "y", "z", "inside"},
            "r": {"r", "z", "inside"},
            "polygon": {"polygon", "edges", "holes"},
            "file": {"file"},
        }
        kind = next((name for name in kinds if name in given), None)
        if kind is None:
            raise ValueError("give a box {x: [a, b], ...}, a {polygon: ...} or a {file: ...}")
        if stray := sorted(given - kinds[kind]):
            raise KeyFault(stray[0], f'does not go with "{kind}"; remove one of them')
        if self.x and self.z and not self.y:
            raise KeyFault("z", "a box with z needs y too; for a 2D problem use x and y")
        if self.inside and not (self.y or self.z):
            raise KeyFault("inside", "needs a 2D or 3D box; in 1D, change x instead")
        return self
