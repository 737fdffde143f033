"""The comparison table, as columns of text that every format shares."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

from fem_cli.analysis.fields import of_field, system_fields
from fem_cli.analysis.orders import error_of, estimate_of, final_cycle, is_rounding
from fem_cli.config.eigen import EIGENVALUES
from fem_cli.record import FLUX, Norms, Quantities, Record
from fem_cli.report.text import (
    DURATION_WIDTH,
    MISSING,
    duration_text,
    printable,
    radius_text,
    setting_text,
)

Results: TypeAlias = dict[str, Any]  # the contents of results.json
Note: TypeAlias = tuple[str, str]  # the runs that it is about, and its text

NORM_NAMES = {
    "nodal": "nodal",
    "max": "max",
    "l2": "L2",
    "h1": "H1",
    "probes": "probe",
    FLUX: "flux",
    EIGENVALUES: "eigenvalue",
}
STATUS_MARKS = {
    "diverged": "diverged",
    "max-iterations": "unfinished",
    "skipped": "skipped",
    "failed": "failed",
}

_SHOWN_EIGENVALUES = 3
_AUTO_DEGREE = ":auto"
_NUMBER = re.compile(r"-?\d[\d.,e+-]*")


@dataclass(frozen=True)
class Column:
    title: str
    texts: list[str]
    values: Sequence[object]  # to sort by
    numeric: bool
    least_width: int = 0
    is_answer: bool = False  # the error, or else the value that the runs are compared by
    name: str = ""  # the whole dotted name of a setting, or of a result that was asked for by it


def is_continued(run: Record) -> bool:
    """Whether the run followed a path to its solution.

    Its last solve then starts at that solution, so its relative residuals are ratios of rounding
    errors, and are not shown.
    """
    return run["folds"] is not None and run["status"] == "converged"


def shown_norm(results: Results) -> str:
    """The config's `norm`, if any run has that error. Otherwise the one that `auto` chooses."""
    runs: list[Record] = results["runs"]
    runs = [of_field(run, name) for name in system_fields(runs) for run in runs] or runs
    if _are_eigenproblems(runs):
        return EIGENVALUES
    runs = [run for run in runs if not run.get("modes")]
    asked: str = results["config"].get("norm", "auto")
    known = [errors for run in runs if (errors := _known_errors(run))]
    if any(errors.get(asked) is not None for errors in known):
        return asked
    has_step_family = any(errors.get("h1") is None for errors in known)
    return "nodal" if has_step_family else "l2"


def _are_eigenproblems(runs: Sequence[Record]) -> bool:
    """Whether there are runs with a solution, and all of them have modes."""
    return {bool(run.get("modes")) for run in runs if run["refinement"]} == {True}


def _known_errors(run: Record) -> Norms | None:
    return run["errors"] or run.get("estimated_errors")


def norm_notes(results: Results) -> list[Note]:
    return [*_other_norm_notes(results), *_mixed_norm_notes(results)]


def _other_norm_notes(results: Results) -> list[Note]:
    """Why the table does not show the norm that was asked for, if it does not."""
    asked, shown = results["config"].get("norm", "auto"), shown_norm(results)
    if asked in ("auto", shown) or not any(map(_known_errors, results["runs"])):
        return []
    reason = {"probes": "the config has no probes", "h1": "step functions have no gradient"}
    why = reason.get(asked, "no run has that error")
    return [("", f"norm is {asked}, but {why}, so the {NORM_NAMES[shown]} error is shown")]


def _mixed_norm_notes(results: Results) -> list[Note]:
    """Say so if the rows of an accuracy study were held to different norms."""
    adaptive = [run for run in results["runs"] if run.get("adaptation") and _known_errors(run)]
    is_step_family = {(_known_errors(run) or {}).get("h1") is None for run in adaptive}
    if results["config"].get("norm", "auto") != "auto" or len(is_step_family) < 2:
        return []
    text = "the accuracy bounds the nodal error of step families, and the L2 error of the others"
    return [("", f"{text}; set norm to hold them all to one")]


def varied(runs: Sequence[Record]) -> dict[str, list[object]]:
    """The settings that differ between runs, with their value in each.

    A basis or solver shows its label, so `auto` shows its choice.
    """
    keys = list(dict.fromkeys(key for run in runs for key in run["settings"]))
    # A label repeats its options, so it adds nothing where only those are varied.
    if "basis" not in keys and not any(key.startswith("basis.") for key in keys):
        keys.append("basis")
    methods = {run["solver"].partition(":")[0] for run in runs if run["residual"] is not None}
    if "solver" not in keys and len(methods) > 1:
        keys.append("solver")
    keys = [key for key in keys if not is_told_by_label(key, runs)]
    settings = {key: [_setting(run, key) for run in runs] for key in keys}
    differing = {
        key: values for key, values in settings.items() if len(set(map(setting_text, values))) > 1
    }
    return differing or {
        "basis": [run["basis"] for run in runs],
        "solver": [run["solver"] for run in runs],
    }


def is_told_by_label(key: str, runs: Sequence[Record]) -> bool:
    """Whether this is an option of a basis or solver whose values the user's labels stand for."""
    section, _, option = key.partition(".")
    having = [run for run in runs if key in run["settings"]]
    is_labelled = all(section in (run.get("unlabelled") or {}) for run in having)
    if not (option and having and is_labelled):
        return False
    pairs = {(run["settings"].get(section), repr(run["settings"][key])) for run in having}
    labels = {label for label, _ in pairs}
    return None not in labels and len(labels) == len(pairs)


def _setting(run: Record, key: str) -> object:
    if key == "basis":
        return run["basis"]
    if key == "solver":
        was_chosen = run["settings"].get("solver") == "auto" and run["solver"] != "auto"
        return f"auto={run['solver']}" if was_chosen else run["solver"]
    return run["settings"].get(key)


def short_titles(keys: list[str]) -> list[str]:
    """The last part of each dotted key, where that is enough to tell them apart."""
    lasts = [key.rpartition(".")[2] for key in keys]
    taken = Counter([*lasts, "order", "time"])
    return [
        printable(last if taken[last] == 1 else key) for key, last in zip(keys, lasts, strict=True)
    ]


def columns(results: Results) -> list[Column]:
    """The varied settings, and then each result that some run has."""
    runs: list[Record] = results["runs"]
    norm = shown_norm(results)
    answers = _eigenvalue_columns(runs)
    if not _are_eigenproblems(runs):
        answers += _field_columns(runs, norm) or _answer_columns(runs, norm)
    # A nonlinear run stops its many linear solves early, so one solve's prediction does not apply.
    predicted = [None if run.get("nonlinear") else run["predicted_iterations"] for run in runs]
    optional = [
        *_adaptation_columns(runs),
        _numbers("radius", [run["spectral_radius"] for run in runs], radius_text),
        _numbers("iter", [run["iterations"] for run in runs], "{:d}".format),
        _numbers("pred", predicted, "{:d}".format),
        _numbers("condition", [run["condition_number"] for run in runs], "{:.3g}".format),
        *_nonlinear_columns(runs),
        *_constant_columns(runs),
        *answers,
        _numbers("A1", [_singular_coefficient(run) for run in runs], "{:.7g}".format),
    ]
    seconds = [run["seconds"]["total"] or None for run in runs]
    return [
        *setting_columns(varied(runs)),
        _numbers("unknowns", [run["unknowns"] for run in runs], "{:d}".format),
        *(column for column in optional if any(value is not None for value in column.values)),
        # As wide as any duration, so that the layout does not depend on the machine's speed.
        _numbers("time", seconds, duration_text, least_width=DURATION_WIDTH),
    ]


def _numbers(
    title: str,
    values: Sequence[float | None],
    text: Callable[[float], str],
    least_width: int = 0,
    is_answer: bool = False,
) -> Column:
    texts = [MISSING if value is None else text(value) for value in values]
    return Column(title, texts, values, True, least_width, is_answer)


_orders = partial(_numbers, "order", text="{:.2f}".format)


def setting_columns(settings: dict[str, list[object]]) -> list[Column]:
    return [
        Column(
            title,
            [setting_text(value) for value in values],
            values,
            numeric=all(isinstance(value, int | float | None) for value in values),
            name=key,
        )
        for title, (key, values) in zip(short_titles(list(settings)), settings.items(), strict=True)
    ]


def _adaptation_columns(runs: list[Record]) -> list[Column]:
    """What the runs with an accuracy chose for themselves."""
    cycles = [len(run.get("adaptation") or []) or None for run in runs]
    steps = [run["time"]["steps"] if run["time"] and _chooses_steps(run) else None for run in runs]
    return [
        _numbers("degree", [_degree_reached(run) for run in runs], "{:d}".format),
        _numbers("cycles", cycles, "{:d}".format),
        _numbers("steps taken", steps, "{:d}".format),
    ]


def _chooses_steps(run: Record) -> bool:
    return bool(run.get("adaptation")) or "rejected" in (run["time"] or {})


def _degree_reached(run: Record) -> int | None:
    cycle = final_cycle(run)
    basis = (run.get("unlabelled") or {}).get("basis", run["basis"])
    if cycle is None or not basis.endswith(_AUTO_DEGREE):
        return None
    return int(cycle["basis"].rpartition(":")[2])


def _nonlinear_columns(runs: list[Record]) -> list[Column]:
    facts = [run.get("nonlinear") for run in runs]
    counts = [each["iterations"] if each else None for each in facts]
    contractions = [each["contraction"] if each else None for each in facts]
    folds = [_first([fold["parameter"] for fold in run.get("folds") or []]) for run in runs]
    return [
        _numbers("nonlinear", counts, "{:d}".format),
        _numbers("contraction", contractions, radius_text),
        _numbers("fold", folds, "{:.8g}".format),
    ]


def _constant_columns(runs: list[Record]) -> list[Column]:
    found = [run.get("constants") or {} for run in runs]
    return [
        _numbers(printable(name), [each.get(name) for each in found], "{:.10g}".format)
        for name in dict.fromkeys(name for each in found for name in each)
    ]


def _eigenvalue_columns(runs: list[Record]) -> list[Column]:
    """The first eigenvalues, with the error of all, or else the limit of the first but 0."""
    firsts = [facts["numbers"][0] if (facts := run.get("modes")) else None for run in runs]
    starts = {first for first in firsts if first}
    if not starts:
        return []
    found = []
    names = [str(min(starts) + k) for k in range(_SHOWN_EIGENVALUES)]
    if len(starts) > 1:
        found.append(_numbers("n", firsts, "{:d}".format))
        names = ["n", *(f"n+{k}" for k in range(1, _SHOWN_EIGENVALUES))]
    for k, name in enumerate(names):
        values = [_first((run["eigenvalues"] or [])[k:]) for run in runs]
        found.append(_numbers(f"lambda {name}", values, "{:.8g}".format, is_answer=not k))
    if any(error_of(run, EIGENVALUES) is not None for run in runs):
        errors = [error_of(run, EIGENVALUES) for run in runs]
        found.append(_numbers("error", errors, "{:.2e}".format))
        found.append(_orders([order_of(run, EIGENVALUES) for run in runs]))
    else:
        k = 0 if any(found[-len(names)].values) else 1
        limits = [run["extrapolated"] for run in runs]

        def eigenvalue(source: Quantities | None) -> float | None:
            return _first((source["eigenvalues"] or [])[k:]) if source else None

        found.append(_orders([eigenvalue(each["orders"]) if each else None for each in limits]))
        found.append(_numbers(f"limit {names[k]}", list(map(eigenvalue, limits)), "{:.8g}".format))
    estimates = [estimate_of(run, EIGENVALUES) for run in runs]
    return [*found, _numbers("est. error", estimates, "{:.1e}".format)]


def _field_columns(runs: list[Record], norm: str) -> list[Column]:
    """The answers of each field of a system, under its name."""
    return [
        replace(column, title=f"{printable(name)} {column.title}")
        for name in system_fields(runs)
        for column in _answer_columns([of_field(run, name) for run in runs], norm)
    ]


def _answer_columns(runs: list[Record], norm: str) -> list[Column]:
    estimates = [estimate_of(run, norm) for run in runs]
    estimated = _numbers(f"est. {NORM_NAMES[norm]} error", estimates, "{:.1e}".format)
    if any(run["errors"] for run in runs):
        return [*_error_columns(runs, norm), estimated]
    return [*(_flux_columns(runs) if norm == FLUX else _limit_columns(runs)), estimated]


def _flux_columns(runs: list[Record]) -> list[Column]:
    """One for each boundary through which something flows."""
    fluxes = [run.get("flux") or {} for run in runs]
    names = dict.fromkeys(name for each in fluxes for name in each if each[name])
    return [
        _numbers(
            f"flux {printable(name)}",
            [each.get(name) for each in fluxes],
            "{:.8g}".format,
            is_answer=True,
        )
        for name in names
    ]


def _error_columns(runs: list[Record], norm: str) -> list[Column]:
    errors = [error_of(run, norm) for run in runs]
    found = [
        _numbers(f"{NORM_NAMES[norm]} error", errors, "{:.2e}".format, is_answer=True),
        _orders([order_of(run, norm) for run in runs]),
    ]
    if not any(run["orders"] or run.get("adaptation") for run in runs):
        found.append(_numbers("probe 1", [_first(run["probes"]) for run in runs], "{:.6g}".format))
    return found


def order_of(run: Record, norm: str) -> float | None:
    """Results that were stored earlier may hold orders of rounding errors. Those are left out."""
    order = (run["orders"] or {}).get(norm)
    return None if order is None or is_rounding(run, norm, order) else order


def _limit_columns(runs: list[Record]) -> list[Column]:
    """With no exact solution: the first probe, or else the integral, with its order and limit."""
    has_probes = any(run["probes"] for run in runs)

    def quantity(source: Record | Quantities | None) -> float | None:
        if source is None:
            return None
        return _first(source["probes"]) if has_probes else source["integral"]

    title = "probe 1" if has_probes else "integral"
    limits = [run["extrapolated"] for run in runs]
    return [
        _numbers(title, [quantity(run) for run in runs], "{:.8g}".format, is_answer=True),
        _orders([quantity(limit["orders"]) if limit else None for limit in limits]),
        _numbers("limit", [quantity(limit) for limit in limits], "{:.8g}".format),
    ]


def _first(values: Sequence[float | None] | None) -> float | None:
    return values[0] if values else None


def _singular_coefficient(run: Record) -> float | None:
    corners = run["singularities"]
    return _first(corners[0]["coefficients"]) if corners else None


def setting_name(title: str, value: object) -> str:
    """A name such as `jacobi` speaks for itself. Any other value comes with its title."""
    is_name = isinstance(value, str) and value[:1].isalpha()
    return setting_text(value) if is_name else f"{title} {setting_text(value)}"


def run_labels(runs: Sequence[Record], without: tuple[str, ...] = ()) -> list[str]:
    """Each run named by what sets it apart, leaving out the keys in `without`."""
    settings = {key: values for key, values in varied(runs).items() if key not in without}
    return [
        settings_label({key: values[k] for key, values in settings.items()})
        or printable(run["basis"])
        for k, run in enumerate(runs)
    ]


def settings_label(settings: dict[str, object]) -> str:
    titled = zip(short_titles(list(settings)), settings.values(), strict=True)
    return ", ".join(setting_name(title, value) for title, value in titled if value is not None)


def grouped_notes(runs: Sequence[Record], notes: Callable[[Record], list[str]]) -> list[Note]:
    """Each note once, from the last run that has it.

    Notes that differ only in their numbers count as one.
    """
    groups: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for number, run in enumerate(runs):
        for note in notes(run):
            groups[_NUMBER.sub("", note)].append((number, note))
    labels = run_labels(runs) if groups else []

    def where(group: list[tuple[int, str]]) -> str:
        if len(group) == len(runs) and len({note for _, note in group}) == 1:
            return "" if len(runs) == 1 else "all runs"
        label = labels[group[-1][0]]
        return f"{label}, and {len(group) - 1} more alike" if len(group) > 1 else label

    return [(where(group), printable(group[-1][1])) for group in groups.values()]


def outcomes(runs: Sequence[Record]) -> list[Note]:
    """Why runs did not converge."""

    def outcome(run: Record) -> list[str]:
        return [] if run["status"] == "converged" else [f"{run['status']}: {run['message']}"]

    return grouped_notes(runs, outcome)


def warnings(runs: Sequence[Record]) -> list[Note]:
    return grouped_notes(
        runs, lambda run: [f"{each['code']}: {each['message']}" for each in run["warnings"]]
    )


def table_notes(results: Results) -> list[str]:
    """The lines that stand under the table."""
    notes = [*norm_notes(results), *outcomes(results["runs"])]
    return [f"{where}: {text}" if where else text for where, text in notes]
