"""Expand a config and its flags into the overrides of each of a study's runs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

from fem_cli.config.document import Document
from fem_cli.config.load import key_path
from fem_cli.config.overrides import MERGED_SECTIONS, Override, apply, spelled_out
from fem_cli.config.ranges import Range, range_among_values, range_as_axis
from fem_cli.config.settings import names_in, read_parameters
from fem_cli.config.view import VIEW_KEYS
from fem_cli.errors import InputError, Key, dotted

MAX_RUNS = 10_000
Axis = list[Override]  # one key, with each of its values; at first, a value may be a `Range`
_COUNTLESS = 10**15  # a count beyond this is not worth spelling out
_STUDY_SECTIONS = ("compare", "cases")
_SAME_SUBJECT: dict[Key, Key] = {
    ("time", "steps"): ("time", "step"),
    ("mesh", "size"): ("mesh", "cells"),
}


@dataclass(frozen=True)
class Study:
    """A base config, and what varies about it. The last axis varies fastest."""

    base: Document
    cases: list[list[Override]] = field(default_factory=list)
    axes: list[Axis] = field(default_factory=list)
    own_parameters: frozenset[str] = frozenset()  # those of the config itself, before any override

    @property
    def count(self) -> int:
        return max(len(self.cases), 1) * math.prod(map(len, self.axes))

    def variations(self) -> Iterator[tuple[int, list[Override]]]:
        """For each run, the number of its case and the overrides that set it apart."""
        for number, case in enumerate(self.cases or [[]]):
            for values in product(*self.axes):
                yield number, [item for item in (*case, *values) if not _clears_expect(item)]

    def sections(self) -> dict[str, Any]:
        """The `cases` and `compare` sections that describe this study, flags included."""
        sections: dict[str, Any] = {}
        if self.cases:
            sections["cases"] = [
                {dotted(item.key): item.value for item in case} for case in self.cases
            ]
        if self.axes:
            sections["compare"] = {
                dotted(axis[0].key): [item.value for item in axis] for axis in self.axes
            }
        return sections


def _clears_expect(override: Override) -> bool:
    """Only a flag may do that. The empty `expect` of a case just adds nothing."""
    return override.key == ("expect",) and override.value in (None, {})


def single_run(document: Document, fixed: Sequence[Override]) -> Study:
    base = _without_study(apply(spelled_out(document), list(fixed)))
    return Study(base, own_parameters=_parameters(document))


def comparison(document: Document, fixed: Sequence[Override], flags: Sequence[Axis]) -> Study:
    """`fixed` holds for every run, and `flags` are further axes. Both replace the config's own."""
    on_study = [override for override in fixed if override.key[0] in _STUDY_SECTIONS]
    fixed = [override for override in fixed if override not in on_study]
    document = apply(spelled_out(document), [_whole_axis(override) for override in on_study])
    taken: set[Key] = set()
    for first, *_ in flags:
        if _subject(first) in taken:
            raise InputError("it is varied by two flags; keep one", first.key, first.where)
        taken.add(_subject(first))
    taken.update(map(_subject, fixed))
    taken.discard(("expect",))  # sections of expectations merge, so a flag replaces none
    axes = [axis for axis in _config_axes(document) if _subject(axis[0]) not in taken]
    cases = [
        [item for item in case if _subject(item) not in taken] for case in _config_cases(document)
    ]
    document = _without_idle_pivot(document, fixed)
    study = Study(_without_study(document), cases if any(cases) else [], [*axes, *flags])
    _refuse_varied_view(study)
    study = _with_ranges_expanded(study, fixed, document)
    study = _with_fixed_expectations(_with_fixed(study, fixed), fixed)
    return replace(study, own_parameters=_parameters(document))


def _without_idle_pivot(document: Document, fixed: Sequence[Override]) -> Document:
    """A flag that fixes a key ends the config's axis for it, and so its pivot."""
    pivot = document.data.get("pivot")
    names = {name for item in fixed for name in (dotted(item.key), item.key[-1])}
    if isinstance(pivot, str) and dotted(key_path(pivot)) in names:
        return replace(document, data=document.data | {"pivot": None})
    return document


def _parameters(document: Document) -> frozenset[str]:
    section = document.data.get("parameters")
    return frozenset(section if isinstance(section, dict) else ())


def refuse_too_many(count: int, document: Document) -> None:
    if count > MAX_RUNS:
        message = (
            f"the study has {count:,} runs, over the limit of {MAX_RUNS:,}; "
            "shorten an axis or split it"
        )
        raise document.locate(InputError(message, "compare"))


def _with_ranges_expanded(study: Study, fixed: Sequence[Override], document: Document) -> Study:
    """The runs are counted first, so that too many are refused before any value is built."""
    parameters: dict[str, float] = {}
    written = [item for axis in study.axes for item in axis if isinstance(item.value, Range)]
    if written:
        base = apply(study.base, [item for item in fixed if item.key[0] == "parameters"])
        parameters = _parameters_of_ranges(written, replace(study, base=base))

    def length(item: Override) -> int:
        return _length_of_range(item, parameters) if isinstance(item.value, Range) else 1

    def values(item: Override) -> Axis:
        if not isinstance(item.value, Range):
            return [item]
        numbers = item.value.read(item.key, parameters).values()
        return [replace(item, value=item.value.named(number)) for number in numbers]

    combinations = math.prod(sum(map(length, axis)) for axis in study.axes)
    refuse_too_many(max(len(study.cases), 1) * combinations, document)
    return replace(study, axes=[[x for item in axis for x in values(item)] for axis in study.axes])


def _length_of_range(item: Override, parameters: dict[str, float]) -> int:
    try:
        length: int = item.value.read(item.key, parameters).length
    except InputError as error:
        error.where = item.where
        raise
    if length > MAX_RUNS:
        count = f"{length:,}" if length < _COUNTLESS else "countless"
        message = (
            f"the range has {count} values, over the limit of {MAX_RUNS:,} runs; "
            "shorten it, or take longer steps"
        )
        raise InputError(message, item.key, item.where)
    return length


def _parameters_of_ranges(ranges: Sequence[Override], study: Study) -> dict[str, float]:
    """The parameters that the ranges use. One that the study varies has no single value."""
    given = study.base.data.get("parameters")
    given = given if isinstance(given, dict) else {}
    needed: dict[str, Any] = {}
    for item in ranges:
        others = [each for group in (*study.cases, *study.axes) for each in group]
        varied = {name for each in others if each.key != item.key for name in _sets(each)}
        used = _with_their_needs(set().union(*map(names_in, item.value.keys.values())), given)
        if moving := sorted(used & varied):
            message = f"the range depends on {moving[0]}, which the study varies; write it in cases"
            raise InputError(message, item.key, item.where)
        needed |= {name: given[name] for name in used & given.keys()}
    try:
        return read_parameters(needed)
    except InputError as error:
        raise study.base.locate(error) from None


def _sets(override: Override) -> list[str]:
    """The parameters that an override gives a value."""
    if override.key == ("parameters",) and isinstance(override.value, dict):
        return list(override.value)
    return list(map(str, override.key[1:2])) if override.key[0] == "parameters" else []


def _with_their_needs(names: set[str], parameters: dict[str, Any]) -> set[str]:
    """The names, and all that their formulas use in turn."""
    found = names.union(*(names_in(parameters.get(name)) for name in names))
    return names if found == names else _with_their_needs(found, parameters)


def _without_study(document: Document) -> Document:
    data = {name: part for name, part in document.data.items() if name not in _STUDY_SECTIONS}
    return replace(document, data=data)


def _whole_axis(override: Override) -> Override:
    """In compare.mesh.cells, the dots after the first belong to the name of one axis."""
    if override.key[0] == "compare" and len(override.key) > 2:
        return replace(override, key=("compare", dotted(override.key[1:])))
    return override


def _subject(override: Override) -> Key:
    """Keys that set the same thing have one subject."""
    return override.key[:1] if override.chooses else _SAME_SUBJECT.get(override.key, override.key)


def _config_axes(document: Document) -> list[Axis]:
    section = document.data.get("compare") or {}
    if not isinstance(section, dict):
        message = "expected a mapping such as {mesh.cells: [4, 8]}"
        raise document.locate(InputError(message, "compare"))
    axes = []
    for name, values in section.items():
        if whole := range_as_axis(values, key_path(name)):
            values = [whole]
        if not isinstance(values, list) or not values:
            message = (
                "an axis is a list of values under a dotted key, such as mesh.cells: [4, 8], "
                "or a range such as {from: 4, to: 64, factor: 2}"
            )
            raise document.locate(InputError(message, ("compare", name)))
        axes.append(
            [
                axis_entry(_override(name, value, document.where(("compare", name, position))))
                for position, value in enumerate(values)
            ]
        )
    return axes


def axis_entry(item: Override) -> Override:
    """One value of an axis, as a `Range` if it is written as one."""
    return replace(item, value=range_among_values(item.value, item.key) or item.value)


def _config_cases(document: Document) -> list[list[Override]]:
    section = document.data.get("cases") or []
    if not isinstance(section, list) or not all(isinstance(case, dict) for case in section):
        message = "expected a list of mappings such as - {mesh.cells: 8, time.steps: 16}"
        raise document.locate(InputError(message, "cases"))
    cases = []
    for position, case in enumerate(section):
        overrides = []
        for name, value in case.items():
            where = document.where(("cases", position, name))
            if name in MERGED_SECTIONS and isinstance(value, dict):
                overrides += [_override(f"{name}.{key}", value[key], where) for key in value]
            else:
                overrides.append(_override(name, value, where))
        cases.append(overrides)
    return cases


def _override(name: str, value: Any, where: str) -> Override:
    key = key_path(name)
    if key[0] in _STUDY_SECTIONS:
        message = "a study cannot vary itself; vary a setting such as mesh.cells"
        raise InputError(message, key, where)
    return Override(key, value, where)


def _refuse_varied_view(study: Study) -> None:
    for item in (each for group in (*study.cases, *study.axes) for each in group):
        if item.key[0] in VIEW_KEYS:
            message = "this holds for the whole study, so it cannot vary; give it at the top level"
            raise InputError(message, item.key, item.where)


def _with_fixed_expectations(study: Study, fixed: Sequence[Override]) -> Study:
    """What a flag expects holds for every run, so it replaces the same entry in each case."""
    given = [item for item in fixed if item.key[0] == "expect"]
    if not given:
        return study
    taken = {name for item in given for name in item.conditions()}

    def remaining(item: Override) -> list[Override]:
        if item.key[0] != "expect":
            return [item]
        if any(map(_clears_expect, given)):
            return []
        return [
            Override(("expect", *field, word), condition.wanted, item.where)
            for (field, word), condition in item.conditions().items()
            if (field, word) not in taken
        ]

    cases = [[part for item in case for part in remaining(item)] for case in study.cases]
    return replace(study, cases=cases)


def _with_fixed(study: Study, fixed: Sequence[Override]) -> Study:
    """Apply `fixed` to the base. An option of a basis or solver goes to each choice that has it."""
    options = [item for item in fixed if item.registry and len(item.key) == 2 and not item.chooses]
    study = replace(study, base=apply(study.base, [item for item in fixed if item not in options]))
    for option in options:
        base = study.base
        cases = [[_carrying(item, option, base) for item in case] for case in study.cases]
        axes = [[_carrying(item, option, base) for item in axis] for axis in study.axes]
        is_carried = (cases, axes) != (study.cases, study.axes)
        if _has_option(option, base.data[str(option.key[0])]) or not is_carried:
            base = apply(base, [option])
        study = Study(base, cases, axes)
    return study


def _has_option(option: Override, section: dict[str, Any]) -> bool:
    registry = option.registry
    if registry is None:
        return False
    return option.key[1] in registry.get(section[registry.selector]).model_fields


def _carrying(item: Override, option: Override, base: Document) -> Override:
    """`item` with the option written into it, if a change of name would lose the option."""
    registry = item.registry
    if not (item.chooses and registry and item.key[0] == option.key[0]):
        return item
    name = str(option.key[1])
    chosen = apply(base, [item]).data[registry.section]
    given = registry.spelled_out(item.value)
    if name in given or not _has_option(option, chosen):
        return item
    is_main = registry.get(chosen[registry.selector]).main == name
    is_inherited = _has_option(option, base.data[registry.section]) and not is_main
    if is_inherited:
        return item
    return Override((registry.section,), {**given, name: option.value}, item.where)
