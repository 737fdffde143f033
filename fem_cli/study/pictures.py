"""The sampled values from which a run's figures are drawn."""

from typing import Any

import numpy as np

from fem_cli.arrays import Array, Index, grid_points, open_grid
from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.simplex import SimplexAssembler
from fem_cli.config.sections import AXES
from fem_cli.geometry.points import at, coordinates_of, shape_of
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.regularity import goes_by_group
from fem_cli.procedures.procedure import FieldSolution, Solution
from fem_cli.study.mode_pictures import mode_pictures

_PIXELS = {1: 801, 2: 131, 3: 61}  # along each axis, by dimension
_PATTERN_UNKNOWNS, _PATTERN_ENTRIES = 400, 20_000  # the largest matrix whose pattern is drawn
_DRAWN_SNAPSHOTS = 12
# A graded grid is also sampled within its cells: so often in each, and at most so often on an axis.
_SAMPLES_PER_CELL = 24
_GRADED_PIXELS = {1: 12_000, 2: 240, 3: 80}
_GRADED = 2  # cells that differ by more than this factor make a grid graded
_DRAWN_SIZES = 5000  # cells along an axis; of more, an even choice is kept
_DRAWN_TRIANGLES = 300_000  # more would take a minute to draw
# More triangles than this are only worth a picture if their sizes differ by this factor.
_EVEN_TRIANGLES, _GRADED_TRIANGLES = 20_000, 4


def figure_data(solution: Solution) -> dict[str, Any]:
    """The first field's arrays have plain names. Those of a later field v are `v.solution` etc."""
    assembler, operator = solution.first.assembler, solution.operator
    problem, domain = assembler.problem, assembler.problem.domain
    data: dict[str, Any] = {"bounds": domain.bounds, "axis_names": np.array(problem.axis_names)}
    if 0 < operator.size <= _PATTERN_UNKNOWNS and operator.nonzeros <= _PATTERN_ENTRIES:
        data["pattern"] = np.array(operator.galerkin.nonzero(), dtype=np.int16)
    axes = [np.linspace(low, high, _PIXELS[problem.dimension]) for low, high in domain.bounds]
    if solution.algebraic_errors:  # those of a method that diverges are worth seeing too
        errors = (FieldSolution(assembler, state) for state in solution.algebraic_errors)
        views = [_view(error, _planes(axes)[0], None, 0.0)["solution"] for error in errors]
        data["algebraic_errors"] = np.stack(views)
    if not solution.is_valid:
        return data
    if problem.dimension == 2:
        data["outline"] = domain.outline()
        if (lines := assembler.mesh_lines()) is not None:
            is_near_the_origin = np.abs(lines).max() < 100 * domain.size
            data["mesh"] = lines.astype(np.float32) if is_near_the_origin else lines
        data |= _triangles(assembler)
    for k, cells in enumerate(_grid_cells(assembler)):
        data[f"sizes_{AXES[k]}"] = cells[:, _even_choice(cells.shape[1], _DRAWN_SIZES)]
        if cells[1].max() > _GRADED * cells[1].min():
            axes[k] = _graded_pixels(axes[k], cells, _GRADED_PIXELS[problem.dimension])
            data[f"pixels_{AXES[k]}"] = axes[k]
    if solution.spectrum:
        data |= mode_pictures(solution.spectrum, axes)
    else:
        for name, field in solution.fields.items():
            prefix = "" if field is solution.first else f"{name}."
            own = _field_data(field, _planes(axes), solution.time)
            data |= {prefix + key: values for key, values in own.items()}
    if (functions := assembler.some_functions()) is not None:
        data["functions"] = functions
    return data


def _triangles(assembler: Assembler) -> dict[str, Any]:
    if not isinstance(assembler, SimplexAssembler):
        return {}
    mesh = assembler.space.mesh
    if mesh.cell_count > _DRAWN_TRIANGLES:
        return {}
    sizes = np.ptp(mesh.corners, axis=1).max(axis=0)
    if mesh.cell_count > _EVEN_TRIANGLES and sizes.max() < _GRADED_TRIANGLES * sizes.min():
        return {}
    from fem_cli.geometry.mesh_lines import cell_polygons  # a grid need not load Basix

    points, cells = cell_polygons(mesh)
    return {"mesh_points": points, "mesh_cells": cells.astype(np.int32)}


def _grid_cells(assembler: Assembler) -> list[Array]:
    """Along each axis of a grid, the cells' lower ends and their sizes, as two rows."""
    if not assembler.request.is_grid:
        return []
    points, lengths = assembler.cell_lengths()
    found = []
    for ends, *parts in zip(
        assembler.problem.domain.bounds, coordinates_of(points), lengths, strict=True
    ):
        centres, sizes = (part.ravel() for part in np.broadcast_arrays(*parts))
        centres, first = np.unique(centres, return_index=True)
        # The lengths lie between unknowns, of which a cell may have several.
        sizes = sizes[first] * np.ptp(ends) / sizes[first].sum()
        found.append(np.array([centres - sizes / 2, sizes]))
    return found


def _even_choice(count: int, most: int) -> Index:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _graded_pixels(even: Array, cells: Array, most: int) -> Array:
    """The even places, and others that crowd where the cells do, so that no layer is skipped."""
    starts, sizes = cells[:, _even_choice(cells.shape[1], most)]
    count = min(_SAMPLES_PER_CELL, most // len(starts))
    within = starts[:, None] + sizes[:, None] * (np.arange(count) + 0.5) / count
    return np.union1d(even, within.clip(even[0], even[-1]))


def _field_data(field: FieldSolution, planes: list[list[Array]], time: float) -> dict[str, Any]:
    problem = field.assembler.problem
    exact = field.comparable_exact(field.state, time)
    centres = _crowded_centres(field.assembler) if exact else None
    views = [_view(field, axes, None if centres else exact, time) for axes in planes]
    data: dict[str, Any] = {name: np.stack([view[name] for view in views]) for name in views[0]}
    if centres:
        grids = (list(map(_nearest, centres, axes)) for axes in planes)
        data["error"] = np.stack([_view(field, axes, exact, time)["error"] for axes in grids])
        data["error_at_centres"] = True
    if problem.is_transient and exact:
        times = np.linspace(0, time, 61)
        points, weights = problem.interior_samples()
        means = [(exact.raw(points, t) * weights).sum() / weights.sum() for t in times]
        data["exact_mean"] = np.array([times, means])
    return data


def _planes(axes: list[Array]) -> list[list[Array]]:
    """The grid of a picture; in 3D, the three planes through the middle."""
    if len(axes) < 3:
        return [axes]
    return [
        [axis[[0, -1]].mean(keepdims=True) if k == cut else axis for k, axis in enumerate(axes)]
        for cut in (2, 1, 0)
    ]


def _crowded_centres(assembler: Assembler) -> list[Array] | None:
    """The centres along each axis of an even grid that is too fine for a picture to resolve.

    The error swings within each cell. Unless every pixel samples the same place in its cell, that
    shows as false bands.
    """
    dimension = assembler.problem.dimension
    if dimension == 1:
        return None
    centres = []
    for axis in coordinates_of(assembler.cell_lengths()[0]):
        places, counts = np.unique(axis, return_counts=True)
        centres.append(places[10 * counts > counts.max()])  # cut cells are out of line
    gaps = [np.diff(axis) for axis in centres if 4 * len(axis) > _PIXELS[dimension]]
    is_even = all(np.ptp(gap) < 1e-6 * gap.max() for gap in gaps)
    if any(sizes.max() > _GRADED * sizes.min() for _, sizes in _grid_cells(assembler)):
        return None
    return centres if gaps and is_even else None


def _nearest(centres: Array, places: Array) -> Array:
    return centres[np.searchsorted((centres[1:] + centres[:-1]) / 2, places)]


def _view(
    field: FieldSolution, axes: list[Array], exact: Coefficient | None, time: float
) -> dict[str, Array]:
    domain, points = field.assembler.problem.domain, grid_points(axes)
    shape = [len(axis) for axis in axes if len(axis) > 1]
    inside = domain.contains(points)
    evaluate = field.assembler.evaluator(points[:, inside])

    def picture(state: Array) -> Array:
        whole = np.full(len(inside), np.nan)
        whole[inside] = evaluate(state)
        return whole.reshape(shape)

    view = {"solution": picture(field.state)}
    if exact:
        # On a grid a series sums as a matrix product, which it cannot on scattered points.
        where = domain.locate_groups(points) if goes_by_group(exact) else at(open_grid(axes))
        true = np.broadcast_to(exact.raw(where, time), shape_of(where))
        view["error"] = view["solution"] - true.reshape(shape)
    if field.snapshots and len(axes) == 1:
        snapshots = field.snapshots[:_DRAWN_SNAPSHOTS]
        view["snapshots"] = np.array([picture(state) for _, state in snapshots])
    return view
