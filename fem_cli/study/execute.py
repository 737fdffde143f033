"""Carry out one task, wherever that is. Whatever goes wrong becomes its record."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from fem_cli.errors import InputError, SolveError, Unsuitable
from fem_cli.procedures.log import Log
from fem_cli.procedures.procedure import Solution
from fem_cli.procedures.watcher import Watcher
from fem_cli.record import Record, strict
from fem_cli.study.artifacts import run_files
from fem_cli.study.case import case_of
from fem_cli.study.memory import refuse_too_large
from fem_cli.study.plugins import using
from fem_cli.study.solve import solve
from fem_cli.study.task import Task


@dataclass(frozen=True)
class Result:
    """What `execute` returns: the record, the files for the run's folder, and the live objects."""

    record: Record
    files: dict[str, bytes] = field(default_factory=dict)
    solution: Solution | None = None


def execute(
    task: Task, watcher: Watcher, is_fatal: Callable[[BaseException], bool] = lambda _: False
) -> Result:
    """Solve the task, with its plugins in place. An error that `is_fatal` is passed on."""
    if task.skipped is not None:
        return Result(task.unsolved("skipped", task.skipped))
    with using(task.plugins):
        record = task.unsolved("failed", "")
        start = time.perf_counter()
        try:
            case = case_of(task)
            refuse_too_large(case)
            solution = solve(case, Log(record, watcher))
            record["seconds"]["total"] = time.perf_counter() - start
            files = {} if task.save is None else run_files(solution, task.save, case.lines)
            return Result(strict(record), files, solution)
        except (Exception, SystemExit) as error:
            if isinstance(error, InputError):
                task.document.locate(error)
            if is_fatal(error):
                raise
            record["status"] = "skipped" if isinstance(error, Unsuitable) else "failed"
            record["message"] = _explained(error)
            record["seconds"]["total"] = time.perf_counter() - start
            return Result(strict(record))


def execute_elsewhere(task: Task) -> Result:
    """For a worker: the result without the objects that do not travel."""
    return replace(execute(task, Watcher()), solution=None)


def _explained(error: BaseException) -> str:
    if isinstance(error, Unsuitable):
        return error.message
    if isinstance(error, InputError | SolveError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the run needed more memory than is free; use a coarser mesh, or an iterative solver"
    return f"unexpected {type(error).__name__}: {error}; `fem run --debug` shows where"
