"""A range of values for an axis: {from: 1, to: 1.9, step: 0.1}, or as text 1..1.9:0.1.

The values are worked out in decimal arithmetic, so that 1 + 3 * 0.1 is 1.3.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from fem_cli.config.load import TEXT_KEYS
from fem_cli.config.values import Count, KeyFault, Positive, Real, Section, one_of, validate
from fem_cli.errors import InputError, Key

_SPACINGS = ("step", "factor", "count")
_DIGITS = 15  # that a float always keeps
_SLACK = Decimal("1e-9")  # of a step; a formula such as pi/8 reaches its end but for rounding
_LARGEST_WHOLE = 1e15  # beyond it, floats soon cease to hold every whole number
_AS_TEXT = re.compile(
    r"(?:(?P<name>[A-Za-z][\w-]*):)?(?P<first>[^:{}\[\]'\"]+?)\.\.(?P<last>[^:]+)(?::(?P<by>.*))?"
)


class RangeSection(Section):
    """The values from one end to the other, with the last if a step lands on it."""

    first: Real = Field(alias="from", description="the first value")
    last: Real = Field(alias="to", description="the last value; it may be the lower one")
    step: Real | None = Field(None, description="between two values; default 1")
    factor: Positive | None = Field(None, description="between two values, instead of step")
    count: Count | None = Field(None, description="how many values, instead of step")
    scale: Annotated[Literal["linear", "log"], one_of("linear", "log")] | None = Field(
        None, description="with count: linear (the default) or log"
    )

    @model_validator(mode="after")
    def _reaches_its_end(self) -> Self:
        given = [name for name in _SPACINGS if getattr(self, name) is not None]
        if len(given) > 1:
            raise KeyFault(given[1], "give one of step, factor and count")
        if self.scale and self.count is None:
            raise KeyFault("scale", "this goes with count; add that, or give a factor")
        if self.step == 0:
            raise KeyFault("step", "a step of 0 never arrives; give another")
        if self.factor == 1:
            raise KeyFault("factor", "a factor of 1 never arrives; give another, such as 2")
        if self.count == 1 and self.first != self.last:
            raise KeyFault("count", "one value cannot be both ends; give at least 2")
        if self.step and self.step < 0 and self.last > self.first:
            raise KeyFault("step", "the range rises, but this falls; give a positive step")
        if self.factor and self.factor < 1 and abs(self.last) > abs(self.first):
            raise KeyFault("factor", "the range grows, but this shrinks; give a factor above 1")
        has_one_sign = min(self.first, self.last) > 0 or max(self.first, self.last) < 0
        if self._is_geometric and not has_one_sign:
            raise KeyFault("from", "factors neither leave 0 nor reach it; give ends of one sign")
        return self

    @property
    def _is_geometric(self) -> bool:
        return self.factor is not None or self.scale == "log"

    def _span_and_stride(self) -> tuple[Decimal, Decimal]:
        """From end to end, and from value to value. In a geometric range, their logarithms."""
        first, last = _decimal(self.first), _decimal(self.last)
        span = (last / first).ln() if self._is_geometric else last - first
        if self.count and span:
            return span, span / (self.count - 1)
        stride = _decimal(self.factor).ln() if self.factor else _decimal(self.step or 1)
        return span, stride.copy_sign(span)

    @property
    def length(self) -> int:
        """How many values there are. Finding that out builds none of them."""
        span, stride = self._span_and_stride()
        return int(span / stride + _SLACK) + 1

    def values(self) -> list[int | float]:
        """As whole numbers, if all are."""
        first = _decimal(self.first)
        span, stride = self._span_and_stride()
        values = [self.first]
        for number in range(1, self.length):
            offset = number * stride
            exact = first * offset.exp() if self._is_geometric else first + offset
            if abs(offset - span) <= _SLACK * abs(stride):
                values.append(self.last)
            elif not self._is_geometric and abs(exact) <= _SLACK * abs(stride):
                values.append(0.0)
            else:
                values.append(float(f"{exact:.{_DIGITS}g}"))
        if all(value.is_integer() and abs(value) < _LARGEST_WHOLE for value in values):
            return [int(value) for value in values]
        return list(values)


def _decimal(value: float) -> Decimal:
    """The shortest decimal that reads as this float, which is what the user wrote."""
    return Decimal(repr(value))


@dataclass(frozen=True)
class Range:
    """A range as it is written. It stands in an axis until the parameters are known.

    Attributes:
        keys: Those of a `RangeSection`.
        name: In lagrange:1..4, the basis or solver whose main option takes the values.
        has_third_dot: As in 1...5, which could end at 5 or at 0.5.
    """

    keys: Mapping[str, Any]
    name: str | None = None
    has_third_dot: bool = False

    def read(self, key: Key, parameters: Mapping[str, float]) -> RangeSection:
        if self.has_third_dot:
            raise InputError("a range has two dots; write 1..5, or 1..0.5", key)
        return validate(RangeSection, dict(self.keys), key, parameters)

    def named(self, value: int | float) -> int | float | str:
        return value if self.name is None else f"{self.name}:{value}"


def range_in_text(text: str, key: Key) -> Range | None:
    """What 1..10, 1..1.9:0.1, 8..256:x2 or lagrange:1..4 means. None for any other text."""
    found = _AS_TEXT.fullmatch(text.strip())
    if found is None or key[-1] in TEXT_KEYS:
        return None
    keys = {"from": found["first"], "to": found["last"]}
    if (by := found["by"]) is not None:
        by = by.strip()
        keys |= {"factor": by[1:]} if by.startswith(("x", "X", "×", "*")) else {"step": by}
    return Range(keys, found["name"], has_third_dot=found["last"].startswith("."))


def range_among_values(value: Any, key: Key) -> Range | None:
    """The range that one value of an axis stands for, if it does.

    A line has `from` and `to` as well, so here a mapping must say how the values are spaced.
    """
    if isinstance(value, str):
        return range_in_text(value, key)
    if isinstance(value, dict) and "from" in value and value.keys() & _SPACINGS:
        return Range(value)
    return None


def range_as_axis(value: Any, key: Key) -> Range | None:
    """The range that is given in place of a list of values, if one is."""
    if isinstance(value, range) and value:
        return Range({"from": value[0], "to": value[-1], "step": value.step})
    if isinstance(value, dict) and value.keys() & {"from", "to"}:
        return Range(value)
    return range_in_text(value, key) if isinstance(value, str) else None
