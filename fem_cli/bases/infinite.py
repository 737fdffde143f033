"""The family of infinite elements (L.-A. Ying, "Infinite Element Methods", 1995)."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from fem_cli.bases.family import Family, register_basis
from fem_cli.config.values import SCALAR, Pair, auto_or, between, folded, whole_from


def _points(value: object) -> object:
    """None for `auto`, and else a list of points, even if only one is given."""
    if folded(value) == "auto":
        return None
    is_one_point = isinstance(value, list) and bool(value) and not isinstance(value[0], list)
    return [value] if is_one_point else value


@register_basis
class Infinite(Family):
    """Triangles, with infinitely many similar layers at a singular corner; gives its strength."""

    name, main = "infinite", "degree"
    degree: Annotated[int, whole_from(1, 10), SCALAR] = Field(1, description="1 to 10")
    corners: Annotated[
        list[Pair] | None,
        BeforeValidator(_points, json_schema_input_type=list[Pair] | Literal["auto"]),
    ] = Field(None, description="vertices to treat, or auto (the default) for the singular ones")
    ratio: Annotated[float | Literal["auto"], auto_or(between(0, 1)), SCALAR] = Field(
        "auto",
        description="the size of a layer relative to the last; auto tends to 1 with the mesh",
    )

    @property
    def accuracy(self) -> float:
        return self.degree + 1
