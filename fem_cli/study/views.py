"""Check that `columns`, `pivot` and `plots` name things that the study has."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from fem_cli.config.load import key_path
from fem_cli.config.result_paths import leaves, result_path
from fem_cli.config.view import View
from fem_cli.errors import InputError, Key, shorten, suggest
from fem_cli.problem.ode.problem import OdeProblem
from fem_cli.record import FIELDS, Record
from fem_cli.study.case import Case
from fem_cli.study.variation import Variation

# The parts of a result whose names or number the config decides.
_NAMED = ("fields", "constants", "flux")
_NUMBERED = ("probes", "derivatives", "gradients", "eigenvalues", "snapshots", "crossings")


class Parts:
    """The names and the numbers of entries that a study's results have, or will have."""

    def __init__(self) -> None:
        self._names: dict[str, dict[str, None]] = defaultdict(dict)
        self._counts: dict[str, int] = defaultdict(int)

    def add_planned(self, case: Case) -> None:
        problem, time, eigen = case.problem, case.settings.time, case.settings.eigen
        if problem.is_in_system or isinstance(problem, OdeProblem):
            self._name("fields", (field.name for field in problem.fields))
        self._name("constants", getattr(case.settings.problem, "constants", None) or ())
        self._name("flux", [*problem.domain.names, *problem.conditions])
        for part in ("probes", "derivatives", "gradients"):
            self._count(part, len(case.settings.probes))
        if eigen:
            self._count("eigenvalues", eigen.count_among(case.size.unknowns))
        if time:
            self._count("snapshots", len(time.snapshots))
            self._count("crossings", len(getattr(time, "levels", None) or ()))

    def add_stored(self, record: Record) -> None:
        found: Mapping[str, Any] = record
        for part in _NAMED:
            self._name(part, found.get(part) or ())
        for part in _NUMBERED:
            self._count(part, len(found.get(part) or ()))

    def _name(self, part: str, names: Iterable[str]) -> None:
        self._names[part] |= dict.fromkeys(names)

    def _count(self, part: str, count: int) -> None:
        self._counts[part] = max(self._counts[part], count)

    def check(self, name: str, key: Key) -> None:
        """Raise InputError at `key`, unless some result can have a part of that name."""
        path = result_path(name, key)
        for position, (part, entry) in enumerate(pairwise(path), start=1):
            known, count = self._names[part], self._counts[part]
            is_known = entry in known or ".".join(path[position:]) in known
            if part in _NAMED and not is_known:
                fix = suggest(entry, known)
                raise InputError(f'this study has no "{shorten(entry)}" in {part}; {fix}', key)
            if part in _NUMBERED and entry.isdecimal() and int(entry) >= count:
                fix = f"the last is {part}.{count - 1}" if count else "remove it"
                message = f"{shorten(name)} does not exist: this study has {count} {part}; {fix}"
                raise InputError(message, key)


def check_results(view: View, parts: Parts | None) -> None:
    """Without `parts`, any name passes that the result of some study could have."""
    check = parts.check if parts else result_path
    for position, name in enumerate(view.columns):
        check(name, ("columns", position))
    for position, plot in enumerate(view.plots):
        for name in plot.y:
            check(name, ("plots", position, "y"))


def check_axes(
    view: View, parts: Parts, variation: Variation, configs: Sequence[Mapping[str, Any]]
) -> None:
    """The pivot must vary. The x of a plot may also be a result, or a setting that is fixed."""
    if view.pivot and variation.find(view.pivot) is None:
        fix = suggest(view.pivot, variation.keys) if variation.keys else "vary it, or remove this"
        raise InputError(f'the study does not vary "{shorten(view.pivot)}"; {fix}', "pivot")
    for position, plot in enumerate(view.plots):
        path, key = tuple(map(str, key_path(plot.x))), ("plots", position, "x")
        if variation.find(plot.x) or any(leaves(config, path) for config in configs):
            continue
        try:
            parts.check(plot.x, key)
        except InputError as error:
            if path[0] in FIELDS and path[0] not in ("basis", "solver"):
                raise
            fix = suggest(plot.x, [*variation.keys, *FIELDS])
            message = f'"{shorten(plot.x)}" is neither a setting of the study nor a result; {fix}'
            raise InputError(message, key) from error


def check_stored(view: View, runs: Sequence[Record]) -> None:
    """The same for columns and a pivot that are chosen after the runs."""
    parts = Parts()
    for run in runs:
        parts.add_stored(run)
    check_results(view, parts)
    check_axes(view, parts, Variation(run["settings"] for run in runs), [])
