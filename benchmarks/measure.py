"""Rows of the benchmark table, and how both sides are timed."""

import gc
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np

import fem_cli

ROOT = Path(__file__).parents[1]
FEM = str(Path(sys.executable).with_name("fem"))

Timed = tuple[float, Any]  # seconds, and the answer
Work = Callable[[], Timed]

# The peers estimate no errors, so fem does not either. A run with an `accuracy` still does.
_NO_ESTIMATE = {"measure.error_estimate": False}
NO_ESTIMATE = ("--set", "measure.error_estimate=false")

_REPEAT_FOR = 2.0  # seconds, on either side, after a first call that may have had to compile


@dataclass(frozen=True)
class Row:
    """One comparison.

    Attributes:
        work: The problem and its size.
        conditions: The kind of coefficients, warm or whole process, and what the clock covers.
        peer: What `theirs` was measured on.
        ours: fem's amount, in `unit`.
        theirs: The peer's, if there is one.
        target: A floor on theirs / ours, or with `is_ceiling` a ceiling on ours / theirs.
        agreement: The relative difference between the two answers.
        is_headline: Whether the README shows the row.
    """

    work: str
    conditions: str
    peer: str
    ours: float
    theirs: float | None
    _: KW_ONLY
    target: float | None = None
    is_ceiling: bool = False
    unit: str = "s"
    agreement: float | None = None
    is_headline: bool = False

    @property
    def ratio(self) -> float:
        """The number that `target` bounds."""
        if self.theirs is None:
            return self.ours
        return self.ours / self.theirs if self.is_ceiling else self.theirs / self.ours

    @property
    def holds(self) -> bool:
        if self.target is None:
            return True
        return self.ratio <= self.target if self.is_ceiling else self.ratio >= self.target


@dataclass(frozen=True)
class Scale:
    """A real measurement, or a small one that only checks the code."""

    is_small: bool

    def pick(self, full: int, small: int) -> int:
        return small if self.is_small else full

    def best(self, work: Work, repeat_for: float = _REPEAT_FOR) -> Timed:
        """The shortest time of several calls, and the last one's answer."""
        gc.collect()
        seconds, answer = work()
        times = [seconds]
        deadline = time.perf_counter() + repeat_for
        while not self.is_small and time.perf_counter() < deadline:
            answer = None  # free the last one first
            seconds, answer = work()
            times.append(seconds)
        return min(times), answer


def fastest(settings: Mapping[str, Work]) -> str:
    """The name of the peer's setting that wins one trial of each."""
    trials = {name: work()[0] for name, work in settings.items()}
    print("    trials:", ", ".join(f"{name} {seconds:.3g} s" for name, seconds in trials.items()))
    return min(trials, key=trials.__getitem__)


def call(function: Callable[..., Any], *arguments: Any, **options: Any) -> Work:
    """A whole call."""

    def work() -> Timed:
        start = time.perf_counter()
        answer = function(*arguments, **options)
        return time.perf_counter() - start, answer

    return work


def solved(config: dict[str, Any]) -> fem_cli.Run:
    run = fem_cli.run(config, _NO_ESTIMATE)
    if run.status != "converged":
        raise RuntimeError(f"the benchmark run is {run.status}: {run.message}")
    return run


def phases(config: dict[str, Any], *names: str) -> Work:
    """Some phases of a plain run, from its `seconds`. The answer is the run."""

    def work() -> Timed:
        run = solved(config)
        return sum(run.seconds[name] for name in names), run

    return work


def command(*arguments: str, folder: Path | None = None) -> tuple[str, float]:
    """Its standard output and its peak memory in MB. By default it gets an empty folder."""
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(
            arguments, cwd=folder or empty, stdout=output, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise RuntimeError(f"{' '.join(arguments)} ended with status {process.returncode}")
        output.seek(0)
        bytes_per_unit = 1 if sys.platform == "darwin" else 1024
        return output.read(), usage.ru_maxrss * bytes_per_unit / 1e6


def fem_run(config: dict[str, Any]) -> tuple[dict[str, Any], float]:
    """The record and the peak memory of `fem run`, in a fresh process."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.yaml")
        path.write_text(json.dumps(config), encoding="utf-8")
        output, peak = command(FEM, "run", str(path), "--json", *NO_ESTIMATE)
    return json.loads(output)["runs"][0], peak


def peer_run(module: str, *arguments: object) -> float:
    """The number that a script under peers/ prints, in a fresh process."""
    script = ["-m", f"benchmarks.peers.{module}", *map(str, arguments)]
    return float(command(sys.executable, *script, folder=ROOT)[0].split()[-1])


def agreement(ours: Any, theirs: Any, limit: float) -> float:
    """The relative difference of two answers. Above `limit` they did different work."""
    difference = float(np.abs(np.subtract(ours, theirs)).max() / np.abs(theirs).max())
    if not difference <= limit:
        raise RuntimeError(f"the two sides differ by {difference:.3g}, which is over {limit:g}")
    return difference


def grid_text(cells: int, dimension: int = 2) -> str:
    return f"{cells}{'²' if dimension == 2 else '³'} cells"
