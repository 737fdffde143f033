"""The `problem` section of `type: ode`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema, model_validator

from fem_cli.config.domain import DomainSection
from fem_cli.config.nonlinear import FormulaForEach
from fem_cli.config.values import LISTED, SCALARS, KeyFault, Real, Section, Text, folded, one_of
from fem_cli.errors import shorten

ODE = "ode"
COLLOCATION = "collocation"  # the default basis of an ode problem
DEFAULT_ACCURACY = 1e-8  # of an ode problem that has no mesh


def is_ode(problem: object) -> bool:
    """For a `problem` section as it is written."""
    return isinstance(problem, dict) and folded(problem.get("type")) == ODE


def _statements(value: Any) -> list[str]:
    """Equations, one to an item. Commas part them too, but not those inside brackets."""
    items = value if isinstance(value, list) else [value]
    for item in items:
        if isinstance(item, dict | list | bool) or item is None:
            raise ValueError(
                f'expected an equation such as u\' = 0, not "{shorten(item)}"; '
                'if YAML has misread one, put it in "double quotes"'
            )
    found: list[str] = []
    for item in items:
        found.append("")
        depth = 0
        for character in str(item):
            depth += {"(": 1, ")": -1}.get(character, 0)
            if character == "," and depth <= 0 and "=" in found[-1]:
                found.append("")
            else:
                found[-1] += character
    return [text.strip() for text in found]


def _conditions(value: Any) -> dict[str, list[str]] | list[str]:
    if not isinstance(value, dict):
        return _statements(value)
    found = {}
    for side, given in value.items():
        try:
            found[side] = [] if given is None else _statements(given)
        except ValueError as error:
            raise KeyFault(side, str(error)) from None
    return found


def _interval_alone(value: Any) -> Any:
    if isinstance(value, dict) and (stray := [name for name in value if name != "x"]):
        raise KeyFault(stray[0], "an ode problem has one variable, x; write {x: [a, b]}")
    return value


Statements = Annotated[
    list[str], PlainValidator(_statements), WithJsonSchema({"type": ["string", "array"]})
]
Conditions = Annotated[
    Any, PlainValidator(_conditions), WithJsonSchema({"type": ["object", "array", "string"]})
]


class OdeSection(Section):
    type: Annotated[Literal["ode"], one_of(ODE)] = Field(description="ode")
    domain: Annotated[DomainSection, BeforeValidator(_interval_alone)] = Field(
        description="{x: [a, b]}"
    )
    equations: Statements = Field(
        description="one for each function, with primes for derivatives: [u'' + exp(u) = 0]"
    )
    boundary: Conditions | None = Field(
        None, description="{left: [u = 0], right: [u' = 1]}, or a list: [u(0) = 0, u'(1) = 1]"
    )
    constants: dict[str, Real] | None = Field(
        None, description="unknown constants, each with its guess; each takes one more condition"
    )
    periodic: Annotated[list[Text], LISTED, SCALARS] | None = Field(
        None, description="[x] joins the two ends, in place of the functions' conditions"
    )
    exact: FormulaForEach | None = Field(
        None, description="the true solution: a formula, or one for each function"
    )

    @model_validator(mode="before")
    @classmethod
    def _no_coefficients(cls, data: Any) -> Any:
        for name in ("diffusion", "source", "reaction", "convection", "fields", "coordinates"):
            if isinstance(data, dict) and name in data:
                message = "an ode problem has its terms in equations; write it there"
                raise KeyFault(name, f"{message}, or use type: bvp")
        return data
