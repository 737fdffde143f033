"""The Python API: the commands `run` and `compare` as functions."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fem_cli.api.conduct import Conductor, Options
from fem_cli.api.result import Run, Runs
from fem_cli.config.axes import Axis, axis_entry, comparison, single_run
from fem_cli.config.document import Document
from fem_cli.config.load import key_path, load_file, load_mapping, plain_value
from fem_cli.config.overrides import Override
from fem_cli.config.ranges import range_as_axis
from fem_cli.errors import InputError
from fem_cli.study.artifacts import savable
from fem_cli.study.plan import Plan, make_plan
from fem_cli.study.plugins import Plugin, read_plugin, using

__all__ = ["Run", "compare", "run"]

Location = str | os.PathLike[str]


def run(
    config: Location | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    out: Location | None = None,
    save: Iterable[str] = (),
    report: bool = False,
    plugins: Iterable[Location] = (),
) -> Run:
    """Solve one config, as `fem run` does. Its `compare` and `cases` sections are ignored.

    Args:
        config: The path of a YAML file, or the same data as a dict.
        overrides: Dotted keys with their values, as for `--set`.
        out: The folder for the results. Without it nothing is written.
        save: Further files to write there: "field", "matrix" or both.
        report: Whether to write report.html and the figures there too.
        plugins: Python files with bases, solvers or assemblers, for this call alone.

    Returns:
        The run, with the fields of its record, its solution and its matrices. A run that does not
        converge says so in `status`, and one that misses an expectation says so in `missed`.

    Raises:
        InputError: The config, an override or a plugin is wrong, or `out` cannot be used.

    Example:
        >>> import fem_cli
        >>> rod = {"type": "poisson", "domain": {"x": [0, 1]}, "boundary": {"default": 0}}
        >>> run = fem_cli.run({"problem": rod}, {"problem.source": 2, "basis": "lagrange:2"})
        >>> run.status, round(float(run.solution(0.5)), 6)
        ('converged', 0.25)
    """
    files = _plugins(plugins)
    with using(files):
        study = single_run(_document(config), _overrides(overrides))
        plan = make_plan([study], files, _saved(out, save, report), is_single=True)
        return _runs(plan, Options(_folder(out), report, keep_solutions=True))[0]


def compare(
    config: Location | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    vary: Mapping[str, Sequence[Any] | Mapping[str, Any]] | None = None,
    out: Location | None = None,
    save: Iterable[str] = (),
    report: bool = False,
    plugins: Iterable[Location] = (),
    jobs: int = 1,
    scheduler: str | None = None,
    resume: bool = False,
) -> list[Run]:
    """Solve every combination of a config's `compare` and `cases`, as `fem compare` does.

    Args:
        config: The path of a YAML file, or the same data as a dict.
        overrides: Dotted keys with values that hold for every run, as for `--set`.
        vary: Further axes: dotted keys, each with a list of values or a range, such as
            `{"from": 8, "to": 64, "factor": 2}` or `"8..64:x2"`. The last varies fastest. An axis
            replaces the config's own for the same key.
        out: The folder for the results. Without it nothing is written.
        save: Further files to write there: "field", "matrix" or both.
        report: Whether to write report.html and the figures there too.
        plugins: Python files with bases, solvers or assemblers, for this call alone.
        jobs: How many runs to solve at once, in new processes. A script that asks for more than
            one must make this call under `if __name__ == "__main__":`.
        scheduler: The address of a dask.distributed scheduler to send the runs to.
        resume: Whether to reuse the runs in `out` whose settings, files and code are unchanged.

    Returns:
        The runs, in the order of the table. A combination that makes no sense has the `status`
        "skipped", and one that crashed has "failed". `missed` lists a run's unmet expectations.
        A notebook shows the list as that table. `pandas.DataFrame(run.row for run in runs)` has
        all its numbers.

    Raises:
        InputError: The config, an axis or a plugin is wrong, or `out` or the cluster cannot be
            used. Nothing has been solved then.

    Example:
        >>> import fem_cli
        >>> rod = {"type": "poisson", "domain": {"x": [0, 1]}, "boundary": {"default": 0}}
        >>> rod |= {"exact": "sin(pi*x)", "source": "auto"}
        >>> coarse, fine = fem_cli.compare({"problem": rod}, vary={"mesh.cells": [8, 16]})
        >>> round(fine.orders["l2"], 1)
        2.0
    """
    files = _plugins(plugins)
    with using(files):
        axes = [_axis(key, values) for key, values in (vary or {}).items()]
        study = comparison(_document(config), _overrides(overrides), axes)
        saved = _saved(out, save, report)
        plan = make_plan([study], files, saved, is_single=False, sharers=None if scheduler else 1)
        options = Options(
            _folder(out), report, max(jobs, 1), scheduler, resume, keep_solutions=True
        )
        return Runs(_runs(plan, options), plan.configs[0])


def _plugins(paths: Iterable[Location]) -> tuple[Plugin, ...]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    return tuple(read_plugin(Path(path)) for path in listed)


def _axis(key: str, values: Sequence[Any] | Mapping[str, Any]) -> Axis:
    path = key_path(key)
    written = plain_value(values, path) if isinstance(values, Mapping) else values
    if whole := range_as_axis(written, path):
        return [Override(path, whole, "vary")]
    if isinstance(values, str) or not isinstance(values, Iterable) or not len(values):
        raise InputError("give a list of values, or a range", key, "vary")
    return [axis_entry(_override(key, value, "vary")) for value in values]


def _document(config: Location | Mapping[str, Any]) -> Document:
    return load_mapping(config) if isinstance(config, Mapping) else load_file(Path(config))


def _override(key: str, value: Any, where: str) -> Override:
    return Override(key_path(key), plain_value(value, key_path(key)), where)


def _overrides(overrides: Mapping[str, Any] | None) -> list[Override]:
    return [_override(key, value, "overrides") for key, value in (overrides or {}).items()]


def _folder(out: Location | None) -> Path | None:
    return None if out is None else Path(out)


def _saved(out: Location | None, save: Iterable[str], report: bool) -> frozenset[str] | None:
    wanted = savable(save.split(",") if isinstance(save, str) else save)
    if out is None and (wanted or report):
        raise InputError("save and report need a folder; give out")
    return None if out is None else wanted


def _runs(plan: Plan, options: Options) -> list[Run]:
    conductor = Conductor(plan, options)
    conductor.carry_out()
    records = conductor.runs()
    return [
        Run(record, task, conductor.solutions.get(number))
        for number, (record, task) in enumerate(zip(records, plan.rows, strict=True))
    ]
