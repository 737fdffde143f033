"""The files of one run: its histories, and the fields and matrices that were asked for."""

import io
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_cli.arrays import Array
from fem_cli.config.lines import file_name
from fem_cli.errors import InputError, suggest
from fem_cli.procedures.procedure import Solution
from fem_cli.spaces.sampling import Drawing
from fem_cli.study.pictures import figure_data

SAVABLE = ("field", "matrix")


def savable(names: Iterable[str]) -> frozenset[str]:
    wanted = frozenset(name.strip().lower() for name in names)
    if unknown := sorted(wanted - set(SAVABLE)):
        message = f'cannot save "{unknown[0]}"; {suggest(unknown[0], SAVABLE)}'
        raise InputError(message, where="--save")
    return wanted


def run_files(
    solution: Solution, save: frozenset[str], lines: Mapping[str, Array]
) -> dict[str, bytes]:
    """`lines` has the points of each of the config's lines, as columns."""
    residuals = solution.linear.history or [(0, solution.linear.residual)]
    files = {"residuals.csv": _csv(["iteration", "residual"], residuals)}
    for name, table in (("history.csv", solution.history), ("branch.csv", solution.branch)):
        if table:
            files[name] = _csv(table.columns, table.rows)
    if spectrum := solution.spectrum:
        pairs = zip(spectrum.numbers, spectrum.modes, strict=True)
        rows = [(number, mode.eigenvalue, mode.residual) for number, mode in pairs]
        files["eigenvalues.csv"] = _csv(["n", "eigenvalue", "residual"], rows)
    stream = io.BytesIO()
    with np.errstate(all="ignore"):
        np.savez(stream, **figure_data(solution))
    files["figures.npz"] = stream.getvalue()
    if solution.is_valid:
        files |= {file_name(name): _line_file(solution, points) for name, points in lines.items()}
    if "matrix" in save:
        files |= _matrix_files(solution)
    if "field" in save and solution.is_valid:
        files |= _field_files(solution)
    return files


def _csv(header: Sequence[str], rows: Iterable[Sequence[float]]) -> bytes:
    lines = [",".join(header)]
    for row in rows:
        lines.append(",".join(str(x if isinstance(x, int) else float(x)) for x in row))
    return "".join(f"{line}\n" for line in lines).encode()


def _line_file(solution: Solution, points: Array) -> bytes:
    distances = np.linspace(0, np.linalg.norm(points[:, -1] - points[:, 0]), points.shape[1])
    values = [each.assembler.evaluator(points)(each.state) for each in solution.fields.values()]
    header = ["distance", *solution.first.assembler.problem.axis_names, *solution.fields]
    return _csv(header, np.column_stack([distances, *points, *values]).tolist())


def _matrix_files(solution: Solution) -> dict[str, bytes]:
    from scipy.io import mmwrite

    operator = solution.operator
    parts = {"matrix.mtx": operator.galerkin, "basis.mtx": operator.basis}
    if (load := solution.load_in_the_basis) is not None:
        parts["load.mtx"] = load[:, None]
    if solution.spectrum:
        mass = solution.first.assembler.system(0.0, 0.0, 1.0).matrix
        basis = operator.basis  # it may adapt to the stiffness, and must serve both matrices
        parts["mass.mtx"] = mass if basis is None else basis @ mass @ basis.T
    files = {}
    for name, part in parts.items():
        if part is not None and operator.size:
            stream = io.BytesIO()
            mmwrite(stream, part, precision=17, symmetry="general")
            files[name] = stream.getvalue()
    return files


def _field_files(solution: Solution) -> dict[str, bytes]:
    fields = solution.fields.values()
    files = _files_at(solution, [field.state for field in fields], solution.time, "")
    entries = ""
    for number, (time, _) in enumerate(solution.first.snapshots):
        states = [field.snapshots[number][1] for field in fields]
        files |= _files_at(solution, states, time, f"-{number:04d}")
        entries += f'<DataSet timestep="{time!r}" file="field-{number:04d}.vtu"/>\n'
    if entries and solution.first.assembler.problem.dimension > 1:
        head = '<?xml version="1.0"?>\n<VTKFile type="Collection">\n<Collection>\n'
        files["field.pvd"] = f"{head}{entries}</Collection>\n</VTKFile>\n".encode()
    return files


def _files_at(solution: Solution, states: list[Array], time: float, tag: str) -> dict[str, bytes]:
    """A column for each field. In a system, those of its exact values and errors bear its name.

    An eigenproblem has one more for each mode. In 1D the derivatives have a file of their own,
    since scripts read the columns of a CSV file by their position.
    """
    columns, gradients = {}, {}
    for (name, field), state in zip(solution.fields.items(), states, strict=True):
        problem = field.assembler.problem
        drawing = field.assembler.drawing(state)
        places = drawing.points if drawing.centres is None else drawing.centres
        columns[name] = drawing.values
        prefix = f"{name}." if problem.is_in_system else ""
        gradient = field.assembler.gradients(state, places)
        if problem.dimension == 1:
            gradients[f"{name}_{problem.axis_names[0]}"] = gradient[0]
        else:
            gradients[f"{prefix}gradient"] = np.pad(gradient.T, ((0, 0), (0, 3 - len(gradient))))
        if exact := field.comparable_exact(state, time):
            true = exact.raw(problem.domain.locate_groups(places), time)
            columns[f"{prefix}exact"] = np.broadcast_to(true, drawing.values.shape).copy()
            columns[f"{prefix}error"] = drawing.values - true
    if spectrum := solution.spectrum:
        for number, mode in zip(spectrum.numbers, spectrum.modes, strict=True):
            columns[f"mode{number}"] = mode.assembler.drawing(mode.state).values
    if problem.dimension == 1:
        tables = {f"field{tag}.csv": columns, f"gradient{tag}.csv": gradients}
        return {
            name: _csv(
                [*problem.axis_names, *own], np.column_stack([*places, *own.values()]).tolist()
            )
            for name, own in tables.items()
        }
    return {f"field{tag}.vtu": _vtu(drawing, columns | gradients)}


def _vtu(drawing: Drawing, columns: dict[str, Array]) -> bytes:
    import meshio

    points = np.pad(drawing.points.T, ((0, 0), (0, 3 - len(drawing.points))))
    data: dict[str, Any] = {"point_data": columns}
    if drawing.centres is not None:
        data = {"cell_data": {name: [part] for name, part in columns.items()}}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "field.vtu")
        meshio.vtu.write(path, meshio.Mesh(points, [(drawing.kind, drawing.cells)], **data))
        return path.read_bytes()
