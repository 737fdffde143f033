"""What differs between two results folders, apart from times and from where they were made."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

from fem_cli.config.document import Document
from fem_cli.config.result_fields import Hint, item_type, kind_of, named_parts, without_null
from fem_cli.config.result_paths import leaves
from fem_cli.config.settings import with_defaults
from fem_cli.config.view import VIEW_KEYS
from fem_cli.errors import InputError, Key, dotted
from fem_cli.record import Record
from fem_cli.study.saved import load_results, read_results
from fem_cli.study.store import RESULTS

Run = dict[str, Any]  # as it is stored, without the fields that its release did not have

# Times, checksums, paths, and sentences that only repeat numbers.
_IGNORED = ("seconds", "folder", "fingerprint", "series", "message")
_PLACES = ("at", "singular_at")  # of an extreme
_PRESENTATION = ("name", *VIEW_KEYS)
# Rounding changes a number by a share of what it was computed from, which may be far larger than
# the number itself. These are relative already, and those are values of u, or their differences.
_RELATIVE = ("residual", "residuals", "iteration_eigenvalues", "smoothing", "modes", "relative")
_OF_THE_SOLUTION = (
    "errors",
    "estimated_errors",
    "estimate",
    "error",
    "probes",
    "mean",
    "minimum",
    "maximum",
)


@dataclass(frozen=True)
class Difference:
    """One value in the two folders. None stands for a value that is missing or null."""

    name: str
    first: Any
    second: Any


@dataclass(frozen=True)
class RunDifferences:
    """The differences of one run, which both folders have."""

    settings: dict[str, Any]
    differences: list[Difference]


@dataclass
class Comparison:
    """All that differs.

    Attributes:
        config: In the configs, with their defaults filled in.
        runs: In the runs that both folders have, as far as they differ.
        only_first: The settings of the runs that the second folder lacks.
        only_second: And of those that the first lacks.
        compared: How many runs both have.
        unstored: The fields that one folder's release did not store. They count as no difference.
    """

    config: list[Difference] = field(default_factory=list)
    runs: list[RunDifferences] = field(default_factory=list)
    only_first: list[dict[str, Any]] = field(default_factory=list)
    only_second: list[dict[str, Any]] = field(default_factory=list)
    compared: int = 0
    unstored: list[str] = field(default_factory=list)

    @property
    def differs(self) -> bool:
        return bool(self.config or self.runs or self.only_first or self.only_second)


def compare_folders(first: Path, second: Path, tolerance: float) -> Comparison:
    """Numbers are equal if they agree to the relative `tolerance`. The parts must be loaded."""
    (configs, runs), (other_configs, other_runs) = _read(first), _read(second)
    found = Comparison()
    found.config = list(_Walk(tolerance).differences(configs, other_configs, Any, ()))
    pairs, left, right = _paired(runs, other_runs)
    found.only_first = [run["settings"] for run in left]
    found.only_second = [run["settings"] for run in right]
    found.compared = len(pairs)
    unstored: dict[str, None] = {}
    for run, other in pairs:
        walk = _Walk(tolerance, run, unstored)
        if differences := list(walk.differences(_comparable(run), _comparable(other), Record, ())):
            found.runs.append(RunDifferences(run["settings"], differences))
    found.unstored = list(unstored)
    return found


def _read(folder: Path) -> tuple[dict[str, Any], list[Run]]:
    stored = read_results(folder / RESULTS)
    runs = stored["runs"] if stored["complete"] else load_results(folder)["runs"]
    first, *others = map(_comparable_config, stored.get("configs", [stored["config"]]))
    return first | {f"config-{k}": each for k, each in enumerate(others, start=2)}, runs


def _comparable_config(config: dict[str, Any]) -> dict[str, Any]:
    """With today's defaults, since an earlier release filled in fewer. A file counts by name."""
    with suppress(InputError):
        config = with_defaults(Document(config))
    domain = config["problem"].get("domain")
    if isinstance(domain, dict) and isinstance(domain.get("file"), str):
        domain = domain | {"file": PureWindowsPath(domain["file"]).name}  # splits at / and \\
        config = config | {"problem": config["problem"] | {"domain": domain}}
    return {key: part for key, part in config.items() if key not in _PRESENTATION}


def _comparable(run: Run) -> Run:
    codes = sorted(warning["code"] for warning in run.get("warnings", []))
    return run | {"warnings": " ".join(codes) or None, "missed": len(run.get("missed", []))}


def _paired(
    first: Sequence[Run], second: Sequence[Run]
) -> tuple[list[tuple[Run, Run]], list[Run], list[Run]]:
    """The runs with equal settings, and those left over on each side.

    If no settings agree but the counts do, the runs are paired in order.
    """
    waiting: dict[str, list[Run]] = defaultdict(list)
    for run in second:
        waiting[_identity(run)].append(run)
    pairs, left = [], []
    for run in first:
        if partners := waiting[_identity(run)]:
            pairs.append((run, partners.pop(0)))
        else:
            left.append(run)
    if not pairs and len(first) == len(second):
        return list(zip(first, second, strict=True)), [], []
    return pairs, left, [run for runs in waiting.values() for run in runs]


def _identity(run: Run) -> str:
    """1 and 1.0 are one value."""
    return json.dumps(json.loads(json.dumps(run["settings"]), parse_int=float), sort_keys=True)


def _least_size(run: Run, key: Key) -> float:
    """Beside what the number at `key` in this run may be mere rounding."""
    if "orders" in key:
        return 0.0
    if any(part in _RELATIVE for part in key) or key[-1] == "eigenvalues":
        return 1.0
    own = run["fields"][key[1]] if key[0] == "fields" else run | (run.get("refinement") or {})
    magnitude: float = own.get("magnitude") or 0.0
    if "flux" in key:
        return _largest(own, "flux")
    if "gradients" in key or "derivatives" in key:
        return max(_largest(own, "steepest", "on_this_mesh"), _largest(own, "derivatives"))
    if key[-1] == "integral" and own.get("mean") and own.get("integral"):
        return magnitude * abs(float(own["integral"] / own["mean"]))
    return magnitude if any(part in _OF_THE_SOLUTION for part in key) else 0.0


def _largest(facts: Run, *path: str) -> float:
    return float(max(map(abs, leaves(facts, path).values()), default=0.0))


@dataclass(frozen=True)
class _Walk:
    """Goes through two values side by side."""

    tolerance: float
    run: Run | None = None  # whose parts the first values are
    unstored: dict[str, None] = field(default_factory=dict)

    def differences(self, first: Any, second: Any, hint: Hint, key: Key) -> Iterator[Difference]:
        hint = without_null(hint)
        inner = item_type(hint) if kind_of(hint) in (list, dict) else Any
        if isinstance(first, dict) and isinstance(second, dict):
            yield from self._of_mappings(first, second, named_parts(hint), inner, key)
        elif isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
            for position, pair in enumerate(zip(first, second, strict=True)):
                yield from self.differences(*pair, inner, (*key, position))
        elif first != second and not self._are_close(first, second, key):
            yield Difference(dotted(key), first, second)

    def _of_mappings(
        self, first: Run, second: Run, declared: dict[str, Hint], inner: Hint, key: Key
    ) -> Iterator[Difference]:
        for name in first | second:
            pair = first.get(name), second.get(name)
            if declared and name in _IGNORED:
                continue
            if declared and name in _PLACES and self._is_a_tie(first, second, key):
                continue
            if declared and not (name in first and name in second):
                if pair != (None, None):
                    self.unstored[dotted((*key, name))] = None
                continue
            yield from self.differences(*pair, declared.get(name, inner), (*key, name))

    def _is_a_tie(self, first: Run, second: Run, key: Key) -> bool:
        """Whether two extremes are equal. Rounding then chooses among the places that have it."""
        name = "on_this_mesh" if "on_this_mesh" in first else "value"
        return self._are_close(first.get(name), second.get(name), (*key, name))

    def _are_close(self, first: Any, second: Any, key: Key) -> bool:
        if not all(type(value) in (int, float) for value in (first, second)):
            return False
        size = max(abs(first), abs(second), _least_size(self.run, key) if self.run else 0.0)
        return bool(abs(first - second) <= self.tolerance * size)
