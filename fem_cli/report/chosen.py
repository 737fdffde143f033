"""The columns of results that a config names: in `columns`, `plots` or `expect`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from fem_cli.config.expect import conditions
from fem_cli.config.result_paths import ResultPath, leaves, result_path
from fem_cli.config.view import View, read_view
from fem_cli.errors import InputError, dotted
from fem_cli.record import Record
from fem_cli.report.table import Column, Results, order_of, shown_norm
from fem_cli.report.text import MISSING, duration_text, printable, radius_text, setting_text
from fem_cli.study.variation import Variation

_MOST_UNASKED = 4  # entries of a list that `expect` or `plots` add to the default table
# How a number is written, by a part of its name. The first that is found counts.
_FORMS: dict[str, Callable[[float], str]] = {
    "orders": "{:.2f}".format,
    "order": "{:.2f}".format,
    "estimated_errors": "{:.1e}".format,
    "smoothing": "{:.2e}".format,
    "errors": "{:.2e}".format,
    "residual": "{:.2e}".format,
    "residuals": "{:.2e}".format,
    "spectral_radius": radius_text,
    "contraction": radius_text,
    "condition_number": "{:.3g}".format,
    "seconds": duration_text,
    "eigenvalues": "{:.10g}".format,
    "constants": "{:.10g}".format,
}


def configs_of(results: Results) -> list[dict[str, Any]]:
    return list(results.get("configs", [results["config"]]))


def view_of(results: Results) -> View:
    """`fem report` puts what its flags ask for under `view`."""
    return read_view(results.get("view", {}), *configs_of(results))


def path_of(name: str, results: Results) -> ResultPath:
    return result_path(name, ("columns",), shown_norm(results))


def named_columns(names: Sequence[str], results: Results) -> list[Column]:
    """A list or a mapping gives a column for each entry. One that no run has stays, empty."""
    found = [each for name in names for each in _columns(path_of(name, results), results["runs"])]
    return list({column.name: column for column in found}.values())


def _columns(path: ResultPath, runs: Sequence[Record]) -> list[Column]:
    rows = [_cells(run, path) for run in runs]
    names = list(dict.fromkeys(name for row in rows for name in row)) or [dotted(path)]
    return [_column(name, [row.get(name) for row in rows]) for name in names]


def _cells(run: Record, path: ResultPath) -> dict[str, Any]:
    match path:
        case ("warnings",):
            return {"warnings": " ".join(warning["code"] for warning in run["warnings"])}
        case ("orders", norm):
            return {dotted(path): order_of(run, norm)}
    return leaves(run, path)


def _column(name: str, values: list[Any]) -> Column:
    parts = name.split(".")
    form = next((form for part, form in _FORMS.items() if part in parts), "{:.8g}".format)

    def text(value: object) -> str:
        if value is None:
            return MISSING
        return form(value) if isinstance(value, float) else setting_text(value)

    is_numeric = all(value is None or is_number(value) for value in values)
    return Column(printable(name), list(map(text, values)), values, is_numeric, name=name)


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def subject_columns(results: Results, shown: Sequence[Column]) -> list[Column]:
    """The numbers that `plots` and `expect` name, as far as the `shown` columns lack them."""
    found: list[Column] = []
    for path in dict.fromkeys(_subjects(results)):
        for column in _columns(path, results["runs"])[:_MOST_UNASKED]:
            has_values = column.numeric and any(value is not None for value in column.values)
            is_new = all(list(each.values) != column.values for each in (*shown, *found))
            if has_values and is_new:
                found.append(column)
    return found


def _subjects(results: Results) -> Iterator[ResultPath]:
    variation = Variation(run["settings"] for run in results["runs"])
    for plot in view_of(results).plots:
        paths = [path_of(name, results) for name in plot.y]
        if not variation.find(plot.x):
            with suppress(InputError):  # x may be a setting that is fixed
                x = path_of(plot.x, results)
                # A curve within each run is no matter for a table across the runs.
                is_curve = any(len(leaves(run, x)) > 1 for run in results["runs"])
                paths = [] if is_curve else [x, *paths]
        yield from paths
    for config in configs_of(results):
        for section in (config, *config.get("cases", [])):
            for key, wanted in section.items():
                if key.partition(".")[0] == "expect":
                    with suppress(InputError):  # the release let through more than is read today
                        yield from (path for path, _ in conditions(wanted, tuple(key.split("."))))
