"""The keys that say how a study is shown: `columns`, `pivot` and `plots`. They change no result."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from fem_cli.config.values import LISTED, Section, Text, one_of, validate


def _names(value: Any) -> Any:
    """A list, or one text with commas, as a flag gives it."""
    if isinstance(value, str):
        return [name.strip() for name in value.split(",") if name.strip()]
    return value if isinstance(value, list) else [value]


Names = Annotated[
    list[Text],
    BeforeValidator(_names),
    WithJsonSchema({"type": ["string", "array"], "items": {"type": "string"}}),
]
Scale = Annotated[Literal["auto", "linear", "log"], one_of("auto", "linear", "log")]


class PlotSection(Section):
    """One further figure of the report."""

    x: Text = Field(description="a setting that varies, or a result")
    y: Names = Field(min_length=1, description="a result, or a list of them")
    xscale: Scale = Field("auto", description="linear or log; auto looks at the values")
    yscale: Scale = Field("auto", description="likewise")


class View(Section):
    columns: Names = Field(default_factory=list)
    pivot: Text = ""
    plots: Annotated[list[PlotSection], LISTED] = Field(default_factory=list)


VIEW_KEYS = ("columns", "pivot", "plots")


def read_view(*configs: Mapping[str, Any]) -> View:
    """Where several configs are compared, each key is that of the first which has it."""
    given = {
        name: config[name]
        for config in reversed(configs)
        for name in VIEW_KEYS
        if config.get(name) is not None
    }
    return validate(View, given, (), {})
