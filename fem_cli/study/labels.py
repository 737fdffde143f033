"""The user's own names for a basis or a solver. They are put on a record once it is complete."""

from collections.abc import Mapping

from fem_cli.record import Record


def relabel(record: Record, labels: Mapping[str, str]) -> None:
    """Enter the labels, by their section. A record that is reused may have had others."""
    own = {"basis": record["basis"], "solver": record["solver"]} | (record["unlabelled"] or {})
    record["basis"] = labels.get("basis", own["basis"])
    record["solver"] = labels.get("solver", own["solver"])
    record["unlabelled"] = {section: own[section] for section in labels} or None
