"""The `nonlinear` section."""

from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from fem_cli.config.values import SCALAR, Count, Real, Section, Text, between, formula_text, one_of

DEFAULT_TOLERANCE = 1e-10

NonlinearMethod = Literal["newton", "picard"]


def _formula_for_each(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: formula_text(part) for name, part in value.items()}
    return list(map(formula_text, value)) if isinstance(value, list) else formula_text(value)


FormulaForEach = Annotated[
    Any,
    PlainValidator(_formula_for_each),
    WithJsonSchema({"type": ["number", "string", "array", "object"]}),
]


class ContinuationSection(Section):
    parameter: Text = Field(description="the name of one of `parameters`")
    start: Real = Field(0.0, alias="from", description="a value at which the problem is easy")
    branch: Count = Field(1, description="stop when the path meets the parameter's value so often")


class NonlinearSection(Section):
    method: Annotated[NonlinearMethod, one_of(*get_args(NonlinearMethod))] = Field(
        "newton", description="newton, or picard, which freezes the coefficients at each iterate"
    )
    guess: FormulaForEach | None = Field(
        None, description="a formula, or one for each field; default: one that fem works out"
    )
    tolerance: Annotated[float, BeforeValidator(between(0, 1)), SCALAR] = Field(
        DEFAULT_TOLERANCE,
        description="stop when the error that is left, relative to u, falls to this",
    )
    max_iterations: Count = Field(50, description="give up after this many; for heat, in one step")
    continuation: ContinuationSection | None = Field(
        None, description="{parameter, from, branch}: follow the solution from an easy value"
    )
