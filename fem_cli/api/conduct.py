"""Carry out a plan, and keep its folder readable at every moment."""

import json
import time
from collections.abc import Generator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from fem_cli.config.view import read_view
from fem_cli.errors import InputError, Unsuitable
from fem_cli.procedures.procedure import Solution
from fem_cli.procedures.watcher import Watcher
from fem_cli.record import Record, strict, to_json
from fem_cli.report.files import report_files, table_files
from fem_cli.report.text import config_text
from fem_cli.study.cluster import Client, connected, on_cluster
from fem_cli.study.execute import Result, execute
from fem_cli.study.expectations import note_misses
from fem_cli.study.labels import relabel
from fem_cli.study.orders import with_orders
from fem_cli.study.plan import Plan
from fem_cli.study.provenance import provenance
from fem_cli.study.saved import RECORD, finished_runs, load_results, read_run
from fem_cli.study.store import RESULTS, Store, StoreError
from fem_cli.study.views import check_stored
from fem_cli.study.workers import in_processes, threads_per_job
from fem_cli.version import RESULTS_FORMAT

# results.json grows with the study. It is rewritten after each of the first runs, and from then on
# only after a pause this many times as long as its last writing took.
_ALWAYS_WRITTEN = 50
_PAUSE = 20


@dataclass(frozen=True)
class Options:
    out: Path | None = None
    report: bool = False
    jobs: int = 1
    scheduler: str | None = None
    resume: bool = False
    debug: bool = False
    keep_solutions: bool = False


class Conductor:
    """Has each task of a plan solved or reused, and saves its record as it comes in."""

    def __init__(self, plan: Plan, options: Options, watcher: Watcher | None = None) -> None:
        self.plan = plan
        self.options = options
        self.watcher = watcher or Watcher()
        self.records: dict[int, Record] = {}  # by the number of the row
        self.solutions: dict[int, Solution] = {}
        self.saved = 0  # how many runs are in the folder with all their files
        self.store: Store | None = None
        self._next_write = 0.0
        self._started = datetime.now(UTC)

    def run(self) -> dict[str, Any]:
        """Carry out the plan. Gives the contents of results.json."""
        self.carry_out()
        return self.results()

    def carry_out(self) -> None:
        options = self.options
        with ExitStack() as stack:
            client = None
            if options.scheduler:
                client = stack.enter_context(connected(options.scheduler))
            if options.out is not None:
                self.store = stack.enter_context(Store(options.out))
                self.store.set_aside()
            try:
                for number, result, reused in stack.enter_context(closing(self._results(client))):
                    self._take(number, result, reused)
                    del result  # or its arrays would stay through the next run
            except BaseException as error:
                if self.records and not isinstance(error, StoreError):
                    with suppress(StoreError):
                        self._finish()
                raise
            self._finish()

    def _results(self, client: Client) -> Generator[tuple[int, Result, bool], None, None]:
        """The number of each row as it finishes, its result, and whether that was reused."""
        reusable = self._reusable()
        pending = {}
        for number, task in enumerate(self.plan.rows):
            if task.fingerprint in reusable:
                record, files = read_run(reusable[task.fingerprint])
                record["settings"] = task.varied
                yield number, Result(record, files), True
            else:
                pending[number] = task
        jobs = self.options.jobs
        remote = {}
        if client or (jobs > 1 and len(pending) > 1):
            remote = {number: task for number, task in pending.items() if task.skipped is None}
        for number, task in pending.items():
            if number not in remote:
                self.watcher.run_started(task.title)
                yield number, execute(task, self.watcher, self._stops_the_study), False
        if remote:
            results = on_cluster(remote, client) if client else in_processes(remote, jobs)
            with closing(results):
                yield from ((number, result, False) for number, result in results)

    def _reusable(self) -> dict[str, Path]:
        if not (self.options.resume and self.store and finished_runs(self.store.folder)):
            return {}
        # Move the earlier runs aside first: their folders are about to be numbered anew.
        self.store.write({RESULTS: to_json(self.results()).encode()})
        return finished_runs(self.store.folder)

    def _stops_the_study(self, error: BaseException) -> bool:
        """Bad input that only assembly shows is still bad input, as long as nothing has run."""
        if self.plan.is_single:
            return self.options.debug or isinstance(error, InputError)
        is_bad_input = isinstance(error, InputError) and not isinstance(error, Unsuitable)
        return is_bad_input and not self.records

    def _take(self, number: int, result: Result, reused: bool) -> None:
        task = self.plan.rows[number]
        digits = max(3, len(str(len(self.plan.rows))))
        folder = f"runs/{number + 1:0{digits}d}"
        record = result.record
        relabel(record, task.labels)
        record["fingerprint"] = task.fingerprint
        record["folder"] = folder if self.store else None
        if record["refinement"]:
            record["refinement"]["series"] = task.series
        self.records[number] = record
        if result.solution and self.options.keep_solutions:
            self.solutions[number] = result.solution
        if self.store:
            # The record goes last: a run that has one has all its files.
            contents = result.files | {RECORD: to_json(record).encode()}
            files = {f"{folder}/{name}": content for name, content in contents.items()}
            start = time.monotonic()
            if len(self.records) <= _ALWAYS_WRITTEN or start >= self._next_write:
                files[RESULTS] = to_json(self.results()).encode()
                self._next_write = start + _PAUSE * (time.monotonic() - start)
            self.store.write(files)
            self.saved += 1
        self.watcher.run_finished(record, reused)

    def runs(self) -> list[Record]:
        """Those that have finished so far, with their orders and their misses."""
        plan, numbers = self.plan, sorted(self.records)
        runs = with_orders([self.records[number] for number in numbers], plan.norm)
        note_misses([plan.rows[number] for number in numbers], runs, len(runs) == len(plan.rows))
        # The records themselves are strict already.
        return [strict(run) if run["orders"] or run["extrapolated"] else run for run in runs]

    def results(self) -> dict[str, Any]:
        """The contents of results.json, for the runs that have finished so far."""
        plan, options = self.plan, self.options
        where = {
            "threads": threads_per_job(options.jobs),
            "jobs": options.jobs,
            "cluster": options.scheduler is not None,
        }
        results = {
            "format": RESULTS_FORMAT,
            "name": plan.name,
            "complete": len(self.records) == len(plan.rows),
            "config": plan.configs[0],
            **({"configs": plan.configs} if len(plan.configs) > 1 else {}),
            "problem": plan.problem,
            "provenance": provenance(plan.plugins, self._started) | where,
        }
        return {**strict(results), "runs": self.runs()}

    def _finish(self) -> None:
        if store := self.store:
            results = self.results()
            files = {RESULTS: to_json(results).encode()}
            for number, config in enumerate(self.plan.configs, start=1):
                name = "config.yaml" if number == 1 else f"config-{number}.yaml"
                files[name] = config_text(config).encode(errors="replace")
            store.write(files | self.plan.input_copies | table_files(results))
            if self.options.report and results["complete"]:
                store.write(report_files(results, store.folder))
            if results["complete"] and store.archive and _repeats(store.archive, results):
                store.drop_repeated_archive()
            store.tidy()


def _repeats(archive: Path, results: dict[str, Any]) -> bool:
    """Whether the archive is of the same config, and holds no run that the new results lack."""
    try:
        earlier = json.loads((archive / RESULTS).read_bytes())
        runs = {run["fingerprint"] for run in earlier["runs"]}
        return bool(
            earlier["config"] == results["config"]
            and runs <= {run["fingerprint"] for run in results["runs"]}
        )
    except (OSError, ValueError, KeyError, TypeError):
        return False


def rebuild_report(folder: Path, view: Mapping[str, str] | None = None) -> dict[str, Any]:
    """Write the tables, the figures and the page anew. The stored runs are only read.

    `view` has `columns` or a `pivot` to show, in place of those of the config.
    """
    results = load_results(folder)
    if view:
        try:
            check_stored(read_view(view), results["runs"])
        except InputError as error:
            raise InputError(error.message, f"--{error.key[0]}", str(folder)) from None
        results["view"] = dict(view)
    saved = tuple(
        path.relative_to(folder).as_posix()
        for pattern in (RESULTS, "config*.yaml", "runs/*/*")
        for path in folder.glob(pattern)
    )
    with Store(folder, adopts=saved) as store:
        store.write(table_files(results) | report_files(results, folder))
        store.tidy()
    return results
