"""Validate a whole study before its first run."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from fem_cli.bases.contract import check_family
from fem_cli.config.axes import Study, refuse_too_many
from fem_cli.config.choices import LABEL, REGISTRIES
from fem_cli.config.document import Document
from fem_cli.config.overrides import Override, apply
from fem_cli.config.settings import ForeignOption, Settings, plain, read_settings, with_defaults
from fem_cli.config.values import Section, folded
from fem_cli.config.view import VIEW_KEYS, read_view
from fem_cli.errors import InputError, Unsuitable, dotted, suggest
from fem_cli.study.case import case_of
from fem_cli.study.expectations import expectations_of, with_values_for_own_run
from fem_cli.study.inputs import InputFiles
from fem_cli.study.memory import refuse_too_large
from fem_cli.study.plugins import Plugin
from fem_cli.study.provenance import code_version
from fem_cli.study.series import SeriesKeys, uses_parameter
from fem_cli.study.task import Task, digest
from fem_cli.study.variation import Variation
from fem_cli.study.views import Parts, check_axes, check_results

_NO_BEARING = ("name", "expect", "folder")  # the settings that change no result


@dataclass(frozen=True)
class Plan:
    name: str
    studies: Sequence[Study]
    rows: list[Task]  # in the order of the table
    problem: list[tuple[str, str]]  # as understood, for the first run
    plugins: tuple[Plugin, ...]
    is_single: bool
    files: InputFiles

    @cached_property
    def configs(self) -> list[dict[str, Any]]:
        """Each study's config as it is saved. The plugins must be loaded."""
        return [
            self.files.with_copies(with_defaults(study.base) | study.sections(), study.base.folder)
            for study in self.studies
        ]

    @property
    def input_copies(self) -> dict[str, bytes]:
        """The files that `configs` name, by their paths in the results folder."""
        return self.files.copies if self.configs else {}

    @property
    def norm(self) -> str:
        """As the first config gives it."""
        return folded(self.studies[0].base.data.get("norm") or "auto")


def make_plan(
    studies: Sequence[Study],
    plugins: tuple[Plugin, ...],
    save: frozenset[str] | None,
    is_single: bool,
    sharers: int | None = 1,
) -> Plan:
    """The tasks of these studies, each validated. The plugins must be loaded.

    `sharers` runs will share this machine's memory; None if they run elsewhere.
    """
    refuse_too_many(sum(study.count for study in studies), studies[0].base)
    planner = _Planner(plugins, save, is_single, sharers)
    names = [str(study.base.data.get("name") or "study") for study in studies]
    labels = names if len(set(names)) == len(names) else [study.base.label for study in studies]
    rows = []
    for study, label in zip(studies, labels, strict=True):
        rows += planner.tasks(study, label if len(studies) > 1 else None)
    name = " + ".join(dict.fromkeys(names))
    plan = Plan(name, studies, rows, planner.described, plugins, is_single, planner.files)
    for study in filter(_has_view, studies):
        _check_view(study.base, plan, planner.parts)
    return plan


def _has_view(study: Study) -> bool:
    return any(study.base.data.get(key) is not None for key in VIEW_KEYS)


def _check_view(document: Document, plan: Plan, parts: Parts) -> None:
    """A single run ignores the config's study, so it can lack what the view names."""
    try:
        view = read_view(document.data)
        check_results(view, None if plan.is_single else parts)
        if not plan.is_single:
            check_axes(view, parts, Variation(row.varied for row in plan.rows), plan.configs)
    except InputError as error:
        raise document.locate(error) from None


class _Planner:
    def __init__(
        self,
        plugins: tuple[Plugin, ...],
        save: frozenset[str] | None,
        is_single: bool,
        sharers: int | None,
    ) -> None:
        self.plugins = plugins
        self.save = save
        self.is_single = is_single
        self.sharers = sharers
        self.files = InputFiles()
        self.series = SeriesKeys()
        self.parts = Parts()
        self.described: list[tuple[str, str]] = []

    def tasks(self, study: Study, label: str | None) -> list[Task]:
        tasks = []
        foreign = []
        for case_number, overrides in study.variations():
            document = apply(study.base, overrides)
            task = Task(
                document,
                _shown(document, overrides, label),
                plugins=self.plugins,
                save=self.save,
                expectations=expectations_of(document, overrides, case_number),
            )
            try:
                tasks.append(self.validated(task))
                _refuse_stray_parameters(study, document)
            except Unsuitable as error:
                if self.is_single:
                    raise document.locate(error) from None
                if isinstance(error, ForeignOption):
                    foreign.append(document.locate(error))
                tasks.append(replace(task, skipped=error.message))
            except InputError as error:
                raise document.locate(error) from None
        if foreign and all(task.skipped is not None for task in tasks):
            raise foreign[0]
        if self.is_single or not any(task.expectations for task in tasks):
            return tasks
        try:
            own_run = Task(study.base, expectations=expectations_of(study.base))
            own_run = self.validated(own_run)
        except InputError:
            return tasks  # only its cases or axes complete the config
        return with_values_for_own_run(tasks, own_run)

    def validated(self, task: Task) -> Task:
        """The task with its mesh file, its fingerprint and its series."""
        settings = read_settings(task.document)
        if not type(settings.basis).__module__.startswith("fem_cli."):
            check_family(settings.basis)  # with these options; at loading it had its defaults
        labels = {"basis": settings.basis_label, "solver": settings.solver.label} | task.labels
        labels = {name: label for name, label in labels.items() if name in task.varied}
        task = replace(
            task,
            mesh_file=self.files.mesh(settings),
            table_files=self.files.tables(settings),
            varied=task.varied | labels,
        )
        case = case_of(task, settings)
        if self.sharers:
            refuse_too_large(case, self.sharers)
        if not self.is_single:
            self.parts.add_planned(case)
        self.described = self.described or case.problem.describe()
        identity = _identity(settings, task)
        series = self.series.key(case, identity)
        identity["problem"]["domain"].pop("file", None)  # a mesh counts by content, not by path
        fingerprint = digest(
            identity, task.mesh_file, code_version(self.plugins), sorted(self.save or ())
        )
        return replace(task, fingerprint=fingerprint, series=series)


def _identity(settings: Settings, task: Task) -> dict[str, Any]:
    """All settings that bear on a result, as plain data. A new one counts unasked."""
    identity: dict[str, Any] = {"names": [settings.basis.name, settings.solver.name]}
    for field in fields(settings):
        if field.name not in _NO_BEARING:
            value = getattr(settings, field.name)
            identity[field.name] = _as_data(value)
    for name, content in task.table_files.items():
        identity["tables"][name]["file"] = content  # a file counts by content, not by path
    if materials := identity["problem"]["domain"].get("materials"):
        identity["problem"]["domain"]["materials"] = list(materials.items())  # their order counts
    return identity | {"time": identity["time"] or {}}


def _as_data(value: Any) -> Any:
    if isinstance(value, Section):
        return plain(value)
    if isinstance(value, dict):
        return {name: _as_data(part) for name, part in value.items()}
    return [_as_data(part) for part in value] if isinstance(value, list) else value


def _refuse_stray_parameters(study: Study, document: Document) -> None:
    """To set a parameter that the config neither has nor uses is a slip: nothing would change."""
    for name in document.data.get("parameters") or {}:
        is_added = bool(study.own_parameters) and name not in study.own_parameters
        if is_added and not uses_parameter(document.data, name):
            message = f"no formula uses this parameter; {suggest(name, study.own_parameters)}"
            raise InputError(message, ("parameters", name))


def _shown(document: Document, overrides: list[Override], label: str | None) -> dict[str, Any]:
    """The varied keys as a table shows them.

    A mapping for a basis or solver becomes its name and its options.
    """
    shown: dict[str, Any] = {"config": label} if label else {}
    for key, value in {dotted(item.key): item.value for item in overrides}.items():
        if key in REGISTRIES and isinstance(value, dict):
            registry = REGISTRIES[key]
            name, own = document.data[key][registry.selector], document.data[key].get(LABEL)
            shown[key] = name if own is None else str(own)
            for option, chosen in registry.spelled_out(value).items():
                # A label cannot hold a matrix of rows, so that stays a column of its own.
                is_in_label = option == registry.get(name).main and not isinstance(chosen, list)
                if option not in (registry.selector, LABEL) and not (is_in_label and own is None):
                    shown[f"{key}.{option}"] = chosen
        elif key.split(".")[0] != "expect":
            shown[key] = value
    return shown
