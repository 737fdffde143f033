"""Read results back: for reports, and for runs that need not be repeated.

A record may have been stored before some of today's fields existed. Those read as null.
"""

import json
from pathlib import Path
from typing import Any

from fem_cli.config.result_fields import completed
from fem_cli.errors import InputError
from fem_cli.record import Record, blank_record
from fem_cli.study.orders import with_orders
from fem_cli.study.store import RESULTS, read_manifest
from fem_cli.version import RESULTS_FORMAT

RECORD = "record.json"
_NOT_RESULTS = "these are not the results of fem; give a folder that it wrote"


def load_results(folder: Path) -> dict[str, Any]:
    """The contents of results.json.

    If a kill cut the study short, the runs that finished since the file's last write are added.
    """
    results = read_results(folder / RESULTS)
    results["runs"] = [_as_record(run) for run in results["runs"]]
    if not results["complete"]:
        stored = {run["folder"]: run for run in results["runs"]}
        found = {record["folder"]: record for record, _ in _records(folder)} | stored
        norm = results["config"].get("norm", "auto")
        ordered = with_orders([found[name] for name in sorted(found, key=str)], norm)
        results["runs"] = [stored.get(run["folder"], run) for run in ordered]
    return results


def read_results(path: Path) -> dict[str, Any]:
    """A results.json as it is stored."""
    try:
        results = json.loads(path.read_bytes())
    except OSError as error:
        message = (
            f"cannot read it: {error.strerror}; give a folder that `fem run` or `fem compare` wrote"
        )
        raise InputError(message, where=str(path)) from None
    except ValueError as error:
        message = f"it is not JSON ({error}); run the study again"
        raise InputError(message, where=str(path)) from None
    if not isinstance(results, dict) or not isinstance(results.get("format"), int):
        raise InputError(_NOT_RESULTS, where=str(path))
    if results["format"] > RESULTS_FORMAT:
        message = f"it has format {results['format']}, which is newer than this fem; upgrade fem"
        raise InputError(message, where=str(path))
    runs = results.get("runs")
    is_whole = "complete" in results and isinstance(results.get("config"), dict)
    if not is_whole or not isinstance(runs, list) or not all(map(_is_record, runs)):
        raise InputError(_NOT_RESULTS, where=str(path))
    return results


def _is_record(stored: object) -> bool:
    return isinstance(stored, dict) and stored.keys() >= {"status", "basis", "solver", "settings"}


def _as_record(stored: dict[str, Any]) -> Record:
    record: Record = completed(blank_record(**stored), Record)
    return record


def _records(folder: Path) -> list[tuple[Record, Path]]:
    """Each readable record with its folder. A run without one is simply done again."""
    found = []
    for path in sorted(folder.glob(f"runs/*/{RECORD}")):
        try:
            stored = json.loads(path.read_bytes())
        except (OSError, ValueError):
            continue
        if _is_record(stored):
            found.append((_as_record(stored), path.parent))
    return found


def finished_runs(folder: Path) -> dict[str, Path]:
    """The folder of each run that need not be repeated, by its fingerprint. The latest one wins."""
    return {
        record["fingerprint"]: path
        for root in [*sorted(folder.glob("previous/*")), folder]
        for record, path in _records(root)
        if record["fingerprint"] is not None and record["status"] != "failed"
    }


def read_run(path: Path) -> tuple[Record, dict[str, bytes]]:
    """A finished run's record, and the other files that fem wrote for it."""
    root = path.parents[1]
    names = [root / name for name in read_manifest(root) if (root / name).parent == path]
    files = {
        name.name: name.read_bytes() for name in names if name.is_file() and name.name != RECORD
    }
    return _as_record(json.loads((path / RECORD).read_bytes())), files
