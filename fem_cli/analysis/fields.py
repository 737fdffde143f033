"""One field of a system, as a record of its own. What reads a scalar run then serves for it."""

from collections.abc import Iterable
from typing import Final

from fem_cli.record import Record

_SCALAR_FIELD = "u"
_OF_EACH_FIELD: Final = (
    "probes",
    "derivatives",
    "errors",
    "estimated_errors",
    "orders",
    "integral",
    "mean",
    "energy",
    "snapshots",
    "flux",
    "minimum",
    "maximum",
    "steepest",
    "gradients",
    "crossings",
)


def own_fields(run: Record) -> list[str]:
    """The fields of which the run has a solution."""
    if run["fields"]:
        return list(run["fields"])
    return [_SCALAR_FIELD] if run["refinement"] else []


def system_fields(runs: Iterable[Record]) -> list[str]:
    """The names of the fields of all runs. Empty unless one of them has solved a system."""
    runs = list(runs)
    if not any(run.get("fields") for run in runs):
        return []
    return list(dict.fromkeys(name for run in runs for name in own_fields(run)))


def of_field(run: Record, name: str) -> Record:
    """The record with that field's values in place of the first's; with none, if it lacks it."""
    if own_fields(run)[:1] == [name]:
        return run
    view = run.copy()
    view["extrapolated"] = None
    facts, refinement = (run["fields"] or {}).get(name), run["refinement"]
    for key in _OF_EACH_FIELD:
        view[key] = facts[key] if facts else None
    if facts and refinement:
        view["refinement"] = {**refinement, "magnitude": facts["magnitude"]}
    return view
