"""Measure the named groups, or all, and renew their rows in the results, the manual and the README.

The exit status is 1 if a row misses its target or a group cannot be measured.
"""

import argparse
import compileall
import sys
import time
import traceback
from importlib import import_module

from benchmarks.measure import ROOT, Row, Scale
from benchmarks.publish import publish, terminal_line

# Each group is a function of that name in its module. They run, and are listed, in this order.
# `memory` and `nonlinear` come before the groups that hold large arrays, because a child's peak
# counts what its parent held when it started.
GROUPS = {
    "memory": "processes",
    "start_up": "processes",
    "jobs": "processes",
    "motz": "processes",
    "nonlinear": "nonlinear",
    "sweeps": "steps",
    "solves": "steps",
    "radius": "steps",
    "scaling": "steps",
    "bilinear": "galerkin",
    "ten_digits": "galerkin",
    "odes": "odes",
    "eigenvalues": "eigenvalues",
    "corners": "corners",
    "linear_triangles": "simplices",
    "cubic_triangles": "simplices",
    "linear_tetrahedra": "simplices",
    "mesh_scaling": "simplices",
    "meshing": "meshing",
    "twins": "twins",
    "accuracy": "accuracy",
}


def measure(group: str, scale: Scale) -> list[Row]:
    start = time.perf_counter()
    print(group, flush=True)
    rows = []
    for row in getattr(import_module(f"benchmarks.{GROUPS[group]}"), group)(scale):
        rows.append(row)
        print(" ", terminal_line(row, with_target=not scale.is_small), flush=True)
    print(f"  ({time.perf_counter() - start:.0f} s)", flush=True)
    return rows


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument(
        "--small",
        action="store_true",
        help="only check that each row runs and its answers agree, at tiny sizes; write nothing",
    )
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.groups) - set(GROUPS)):
        parser.error(f"no group {', '.join(unknown)}; there are {', '.join(GROUPS)}")
    wanted = [group for group in GROUPS if group in (arguments.groups or GROUPS)]

    if not arguments.small:
        for package in ("fem_cli", "benchmarks"):
            compileall.compile_dir(ROOT / package, quiet=1)  # as pip does for the peers
    measured = {}
    for group in wanted:
        try:
            measured[group] = measure(group, Scale(arguments.small))
        except Exception:  # the other groups' minutes are not thrown away
            traceback.print_exc()

    faults = [f"Not measured: {group}" for group in wanted if group not in measured]
    if measured and not arguments.small:
        publish(measured, list(GROUPS), ROOT)
        missed = [row for rows in measured.values() for row in rows if not row.holds]
        faults += [f"Target missed: {terminal_line(row)}" for row in missed]
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
