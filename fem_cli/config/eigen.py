"""The `eigen` section, and what an eigenproblem rules out in the other sections."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, ValidationInfo, WithJsonSchema

from fem_cli.config.values import Real, Section, folded, positive_count, real, validate
from fem_cli.errors import InputError, Unsuitable, shorten
from fem_cli.formula import Node, number, parse, variable
from fem_cli.formula.parse import tokens

EIGENVALUES = "eigenvalues"  # the name of their norm
MODE_NUMBER = "n"
_DEFAULT_COUNT = 6
_BARE_LIST = re.compile(r"[-+.\deE]+(, +[-+.\deE]+)+")


def _count(value: Any, info: ValidationInfo) -> int | str:
    return "all" if folded(value) == "all" else positive_count(value, info)


def exact_formula(text: str, parameters: Mapping[str, float]) -> Node:
    """The tree of `eigen.exact`, in the variable MODE_NUMBER."""
    if MODE_NUMBER in parameters and MODE_NUMBER in tokens(text):
        raise ValueError(f"{MODE_NUMBER} is the number of the mode here; rename the parameter")
    names = {name: number(value) for name, value in parameters.items()}
    return parse(text, names | {MODE_NUMBER: variable(MODE_NUMBER)})


def _exact(value: Any, info: ValidationInfo) -> str | list[float]:
    parameters = info.context or {}
    if isinstance(value, str) and _BARE_LIST.fullmatch(value):
        raise ValueError(f"a list needs brackets; write [{shorten(value)}]")
    if isinstance(value, str) and exact_formula(value, parameters).variables:
        return value
    if value == []:
        raise ValueError("the list is empty; give the eigenvalues, or a formula such as (n*pi)^2")
    return [real(each, parameters) for each in (value if isinstance(value, list) else [value])]


ModeCount = Annotated[
    int | Literal["all"], PlainValidator(_count), WithJsonSchema({"type": ["number", "string"]})
]
ExactEigenvalues = Annotated[
    str | list[float],
    PlainValidator(_exact),
    WithJsonSchema({"type": ["number", "string", "array"]}),
]


class EigenSection(Section):
    count: ModeCount | None = Field(
        default=None,
        description="how many eigenvalues, or all; default 6, or as many as exact lists",
    )
    near: Real | None = Field(
        default=None, description="take the nearest to this value, not the lowest"
    )
    exact: ExactEigenvalues | None = Field(
        default=None, description="the true eigenvalues: a list, or a formula in n = 1, 2, ..."
    )

    def count_among(self, unknowns: float) -> int:
        """How many are asked of a system with so many unknowns. A stated count may be more."""
        if self.count == "all":
            return int(unknowns)
        if self.count is not None:
            return self.count
        return int(
            min(unknowns, len(self.exact) if isinstance(self.exact, list) else _DEFAULT_COUNT)
        )


def read_eigen(
    data: Mapping[str, Any], kind: str, parameters: Mapping[str, float]
) -> EigenSection | None:
    """The section, from the `data` of a whole config whose problem has the type `kind`."""
    norm = folded(data.get("norm") or "auto")
    if kind != "eigen":
        if data.get("eigen") is not None:
            message = f"type: {kind} has no eigenvalues; remove this, or use type: eigen"
            raise InputError(message, "eigen")
        if norm == EIGENVALUES:
            raise InputError("only type: eigen has eigenvalues; choose another norm", "norm")
        return None
    section = validate(EigenSection, data.get("eigen"), ("eigen",), parameters)
    if data.get("nonlinear") is not None:
        raise InputError("an eigenproblem is linear; remove this", "nonlinear")
    if norm not in ("auto", EIGENVALUES):
        raise InputError(
            "the norm of an eigenproblem is that of its eigenvalues; remove this", "norm"
        )
    if folded(data.get("stabilisation") or "none") != "none":
        raise Unsuitable(
            "an eigenproblem has no convection to stabilise; use none", "stabilisation"
        )
    if section.count == "all" and data.get("accuracy") is not None:
        message = "the highest eigenvalues of a mesh are never accurate"
        raise Unsuitable(f"{message}; give a number, or remove accuracy", "eigen.count")
    return section
