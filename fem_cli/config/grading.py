"""`mesh.grading`: a map from evenly spaced s in [0, 1] to the places of the nodes along an axis.

The map does not depend on the number of cells, so finer meshes form a refinement series.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    PlainValidator,
    PrivateAttr,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from fem_cli.arrays import Array
from fem_cli.config.values import SCALAR, KeyFault, Positive, Section, folded, formula_text, one_of
from fem_cli.errors import InputError, shorten
from fem_cli.formula import Node, evaluate, number, parse, variable
from fem_cli.formula.parse import MAX_LENGTH, tokens

_VARIABLE = "s"
_SIDES = {  # the axis of each, and its end
    "left": (0, "low"),
    "right": (0, "high"),
    "bottom": (1, "low"),
    "top": (1, "high"),
    "back": (2, "low"),
    "front": (2, "high"),
}
_AXES = ("x", "y", "z", "r")
_CHECKED_PLACES = 1025  # at which a formula must be seen to rise
_HALVINGS = 60  # of [0, 1], which leave less than a float resolves
_LARGEST_RATIO = 1e15  # smaller cells are lost in the rounding of the larger ones' nodes


class AxisGrading(Section):
    """How the cells along one axis grow, away from the end that they crowd towards."""

    ratio: Positive | None = Field(
        None, description="geometric: about the largest cell over the smallest"
    )
    formula: Annotated[float | str, PlainValidator(formula_text), SCALAR] | None = Field(
        None, description="instead: the distance from that end, rising with s from 0 to 1"
    )
    towards: Annotated[
        Literal["low", "high", "both", "left", "right", "bottom", "top", "back", "front"],
        one_of("low", "high", "both", *_SIDES),
    ] = Field("low", description="where the cells are smallest: low, high, both, or a side's name")
    _tree: Node | None = PrivateAttr(None)

    @model_validator(mode="wrap")
    @classmethod
    def _from_one_value(cls, data: Any, handler: Any, info: ValidationInfo) -> Any:
        if isinstance(data, dict | AxisGrading):
            return handler(data)
        names = tokens(data[:MAX_LENGTH]) if isinstance(data, str) else []
        is_formula = _VARIABLE in names and _VARIABLE not in (info.context or {})
        return handler({"formula" if is_formula else "ratio": data})

    @model_validator(mode="after")
    def _rises(self, info: ValidationInfo) -> Self:
        if (self.ratio is None) == (self.formula is None):
            raise ValueError("give a ratio such as 100, or a formula such as s^2")
        if self.ratio is not None and not 1 <= self.ratio <= _LARGEST_RATIO:
            fix = "towards: high puts the small cells at the other end"
            raise KeyFault("ratio", f"must be from 1 to {_LARGEST_RATIO:g}; {fix}")
        if self.formula is not None:
            names = {name: number(value) for name, value in (info.context or {}).items()}
            self._tree = parse(str(self.formula), names | {_VARIABLE: variable(_VARIABLE)})
            with np.errstate(all="ignore"):
                values = self._raw(np.linspace(0, 1, _CHECKED_PLACES))
            if not (np.isfinite(values).all() and (np.diff(values) > 0).all()):
                message = "must be finite, and rise all the way from s = 0 to s = 1, as s^2 does"
                raise ValueError(f'"{shorten(self.formula)}" {message}')
        return self

    def _raw(self, s: Array) -> Array:
        if self._tree is not None:
            return np.broadcast_to(evaluate(self._tree, {_VARIABLE: s}), s.shape)
        rate = math.log(self.ratio or 1)
        return np.expm1(rate * s) if rate else s

    def _from_the_end(self, s: Array) -> Array:
        first, last = self._raw(np.array([0.0, 1.0]))
        return np.asarray((self._raw(s) - first) / (last - first))

    def places(self, s: Array) -> Array:
        """Map even places to graded ones.

        Args:
            s: Places in [0, 1].

        Returns:
            The graded places, as fractions of the axis.
        """
        if self.towards == "both":
            half = self._from_the_end(2 * np.minimum(s, 1 - s)) / 2
            return np.where(s <= 0.5, half, 1 - half)
        end = _SIDES[self.towards][1] if self.towards in _SIDES else self.towards
        return self._from_the_end(s) if end == "low" else 1 - self._from_the_end(1 - s)

    def inverse(self, places: Array) -> Array:
        """Undo `places`, by bisection.

        Args:
            places: Fractions of the axis.

        Returns:
            The s of each.
        """
        s = np.zeros(len(places))
        for halving in range(1, _HALVINGS):
            trial = s + 0.5**halving
            s = np.where(self.places(trial) <= places, trial, s)
        return s


GRADING_FORMS = WithJsonSchema({"type": ["number", "string", "object"]})


class Grading(Section):
    """One grading for all axes, or one for each that is named."""

    all: Annotated[AxisGrading, GRADING_FORMS] | None = None
    x: Annotated[AxisGrading, GRADING_FORMS] | None = None
    y: Annotated[AxisGrading, GRADING_FORMS] | None = None
    z: Annotated[AxisGrading, GRADING_FORMS] | None = None
    r: Annotated[AxisGrading, GRADING_FORMS] | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _for_all_axes(cls, data: Any, handler: Any) -> Any:
        is_by_axis = isinstance(data, dict) and any(
            folded(name) in cls.model_fields for name in data
        )
        return handler(data if is_by_axis or isinstance(data, Grading) else {"all": data})

    def of_axes(self, names: Sequence[str], with_nodes: Sequence[str]) -> list[AxisGrading | None]:
        """Find each axis's grading. A side's name grades only the axis that ends there.

        Args:
            names: Of the domain's axes.
            with_nodes: Those that have `mesh.nodes`, which they keep.

        Returns:
            One for each axis, or None where it is not graded.

        Raises:
            InputError: If this names an axis or a side that the domain lacks.
        """
        for name in _AXES:
            if getattr(self, name) and name not in names:
                message = f"the domain has no {name} axis; remove this"
                raise InputError(message, ("mesh", "grading", name))
        found: list[AxisGrading | None] = [self.all] * len(names)
        if self.all and self.all.towards in _SIDES:
            axis = _SIDES[self.all.towards][0]
            if axis >= len(names):
                message = f"the domain has no side {self.all.towards}; use low, high or both"
                raise InputError(message, "mesh.grading.towards")
            found = [self.all if k == axis else None for k in range(len(names))]
        for axis, name in enumerate(names):
            own = getattr(self, name, None)
            if own and own.towards in _SIDES and _SIDES[own.towards][0] != axis:
                message = f"the {name} axis does not end at {own.towards}; use low, high or both"
                raise InputError(message, ("mesh", "grading", name, "towards"))
            found[axis] = None if name in with_nodes else own or found[axis]
            if own and found[axis] is None:
                message = f"the {name} axis has its nodes already; keep one"
                raise InputError(message, ("mesh", "grading", name))
        if not any(found):
            raise InputError("mesh.nodes leaves no axis to grade; keep one", "mesh.grading")
        return found
