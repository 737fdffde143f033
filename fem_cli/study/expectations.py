"""Hold a study's runs against its `expect` sections."""

from fem_cli.config.expect import Expectation
from fem_cli.study.plan import Row
from fem_cli.study.record import Record


def note_misses(rows: list[Row], runs: list[Record], is_complete: bool) -> None:
    """Fill in `missed`. A skipped run is not tested, nor the order of a coarsest one, unless no other run is."""
    untested: dict[str, tuple[Row, Record, Expectation]] = {}
    tested = set()
    for row, run in zip(rows, runs, strict=True):
        run["missed"] = []
        for expectation in row.expectations:
            field = expectation.field[0]
            if run["status"] == "skipped" or (field in ("orders", "extrapolated") and run[field] is None):
                untested[repr(expectation)] = row, run, expectation
            else:
                tested.add(repr(expectation))
                _test(row, run, expectation)
    for name, last in untested.items():
        if is_complete and name not in tested:
            _test(*last)


def _test(row: Row, run: Record, expectation: Expectation) -> None:
    if fault := expectation.fault(run):
        run["missed"].append(f"{row.task.document.where(expectation.key)}: expect: {fault}")
