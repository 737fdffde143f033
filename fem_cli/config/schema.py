"""The JSON Schema of a config, from the declared sections and the registered choices."""

import re
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from fem_cli.config.accuracy import Adapt
from fem_cli.config.choices import REGISTRIES, Registry
from fem_cli.config.eigen import EigenSection
from fem_cli.config.lines import LineSection
from fem_cli.config.nonlinear import NonlinearSection
from fem_cli.config.ode import OdeSection
from fem_cli.config.ranges import RangeSection
from fem_cli.config.reference import COMMON_OPTIONS, FURTHER_WORDS
from fem_cli.config.sections import NORMS, Measure, MeshSection, ProblemSection, Stabilisation
from fem_cli.config.settings import KEYS
from fem_cli.config.tables import TableSection
from fem_cli.config.time import TimeSection
from fem_cli.config.view import PlotSection

Schema = dict[str, Any]
_SECTIONS: dict[str, type[BaseModel]] = {
    "problem": ProblemSection,
    "mesh": MeshSection,
    "nonlinear": NonlinearSection,
    "time": TimeSection,
    "eigen": EigenSection,
    "measure": Measure,
}


def config_schema() -> Schema:
    choices = [choice for registry in REGISTRIES.values() for choice in registry.choices.values()]
    # Nested models are listed too. Pydantic 2.10.0 and 2.11.0 otherwise refer to one that a
    # `json_schema_input_type` names, but leave out its definition.
    models: list[type[BaseModel]] = []
    for model in [
        *_SECTIONS.values(),
        OdeSection,
        TableSection,
        LineSection,
        RangeSection,
        PlotSection,
        *choices,
    ]:
        _collect_models(model, models)
    found, schema = models_json_schema([(model, "validation") for model in models])
    references = {model: found[model, "validation"] for model in models}
    definitions = schema["$defs"]

    scalar = {"type": ["number", "string"]}
    plot = references[PlotSection]
    axis_forms = [
        {"type": "array", "minItems": 1},
        references[RangeSection],
        {"type": "string", "pattern": r"\.\."},
    ]
    properties: Schema = {
        "name": scalar,
        "parameters": {"type": "object", "additionalProperties": scalar},
        **{name: references[model] for name, model in _SECTIONS.items()},
        "problem": {"anyOf": [references[ProblemSection], references[OdeSection]]},
        **{
            name: {"anyOf": list(_forms(registry, references, definitions))}
            for name, registry in REGISTRIES.items()
        },
        "probes": {
            "type": "array",
            "items": {"type": ["number", "string", "array"], "items": scalar},
        },
        "lines": {"type": "object", "additionalProperties": references[LineSection]},
        "tables": {"type": "object", "additionalProperties": references[TableSection]},
        "stabilisation": {"enum": list(get_args(Stabilisation))},
        "accuracy": scalar | {"exclusiveMinimum": 0, "exclusiveMaximum": 1},
        "adapt": {"enum": list(get_args(Adapt))},
        "max_unknowns": scalar | {"minimum": 1},
        "norm": {"enum": ["auto", *NORMS]},
        "expect": {"type": "object"},
        "compare": {"type": "object", "additionalProperties": {"anyOf": axis_forms}},
        "columns": {"type": ["string", "array"], "items": {"type": "string"}},
        "pivot": {"type": "string"},
        "plots": {"anyOf": [plot, {"type": "array", "items": plot}]},
        "cases": {"type": "array", "items": {"type": "object"}},
    }
    descriptions = {**KEYS, "measure": "the same as solver.measure"}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "fem config",
        "type": "object",
        "properties": {
            name: {**part, "description": descriptions[name]} for name, part in properties.items()
        },
        "required": ["problem"],
        "additionalProperties": False,
        "$defs": definitions,
    }


def _collect_models(hint: object, models: list[type[BaseModel]]) -> None:
    """Add the models that a type holds, at any depth."""
    for argument in get_args(hint):
        _collect_models(argument, models)
    if isinstance(hint, type) and issubclass(hint, BaseModel) and hint not in models:
        models.append(hint)
        for field in hint.model_fields.values():
            _collect_models(field.annotation, models)


def _forms(
    registry: Registry[Any], references: dict[type[BaseModel], Schema], definitions: Schema
) -> Iterator[Schema]:
    """A choice is a name, name:value or a mapping. The definition of the last gains the name."""
    yield {"enum": list(registry.choices)}
    for name, choice in registry.choices.items():
        naming: list[Schema] = [{"const": name}]
        if choice.main:
            escaped = re.escape(name).replace("\\-", "-")
            with_value = {"type": "string", "pattern": f"^{escaped}:.+$"}
            naming.append(with_value)
            yield with_value
        definition = definitions[references[choice]["$ref"].rpartition("/")[2]]
        definition["properties"] = {
            registry.selector: {"anyOf": naming},
            **{
                option.name: {"type": ["number", "string"], "description": option.description}
                for option in COMMON_OPTIONS[registry.section]
            },
            **definition.get("properties", {}),
        }
        for option, word in FURTHER_WORDS.get(name, {}).items():
            own = definition["properties"][option]
            text = f"{own.get('description', option)}; {word.meaning}"
            definition["properties"][option] = {
                "anyOf": [own, {"const": word.text}],
                "description": text,
            }
        if name != registry.default:
            definition["required"] = [registry.selector, *definition.get("required", [])]
        yield references[choice]
