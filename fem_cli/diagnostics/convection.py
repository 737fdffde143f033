"""The warning that convection is too strong for the mesh."""

import math
from collections.abc import Sequence

import numpy as np

from fem_cli.arrays import Array, Mask, largest, open_grid
from fem_cli.assemblers.assembler import Assembler
from fem_cli.errors import Caution, point_text
from fem_cli.geometry.box import Box
from fem_cli.geometry.points import Points, at, coordinates_of, select, shape_of
from fem_cli.problem.problem import Problem

_LIMIT = 1 + 1e-9  # of the cell Peclet number
_VISIBLE = 1e-3  # an oscillation of this fraction of the range of u counts
_MOST_CELLS = 20_000  # in which oscillations are looked for
_STENCIL = np.arange(5.0)  # equal steps along the flow: enough for three second differences


def peclet_caution(assembler: Assembler, states: Sequence[Array] = ()) -> Caution | None:
    """Above a cell Peclet number of 1, plain schemes oscillate wherever a layer is not resolved.

    A large number does no harm where u is smooth. So if there are `states` of the solution, only
    oscillations in them give the warning.
    """
    problem = assembler.problem
    if not problem.convection or assembler.request.stabilisation != "none":
        return None
    centres, lengths = assembler.cell_lengths()
    numbers = np.max(_peclet_numbers(problem, centres, lengths), axis=0)
    if numbers.max() <= _LIMIT:
        return None
    counts = _curing_counts(assembler, centres, lengths)
    effect = "above 1 the solution may oscillate"
    if states:
        place = _oscillation(assembler, states, centres, lengths, numbers > _LIMIT)
        if place is None:
            return None
        effect += f", as it does near {point_text(place)}"
    elif assembler.request.mesh.is_uneven or (counts is None and assembler.request.is_grid):
        return None  # a graded mesh, or an unbounded velocity at a smooth end, may well be right
    scheme = "supg" if assembler.smooth else "upwind"
    fix = f"refine there, or set stabilisation: {scheme}"
    if counts is not None:
        cells = " x ".join(f"{count:.0f}" for count in counts)
        fix = f"{cells} cells cure it, as does stabilisation: {scheme}"
    elif not isinstance(problem.domain, Box):
        refine = assembler.request.mesh.refine + math.ceil(math.log2(numbers.max()))
        fix = f"mesh.refine: {refine} cures it, as does stabilisation: {scheme}"
    return Caution("peclet", f"the cell Peclet number reaches {numbers.max():.3g}; {effect}; {fix}")


def is_convection_dominated(assembler: Assembler) -> bool:
    """Whether the cell Peclet number passes 1 anywhere."""
    if not assembler.problem.convection:
        return False
    return bool(np.max(_peclet_numbers(assembler.problem, *assembler.cell_lengths())) > _LIMIT)


def _peclet_numbers(problem: Problem, centres: Points, lengths: Sequence[Array]) -> list[Array]:
    """Along each axis, the largest over time in each cell."""
    found: list[Array] = []
    for axis, (velocity, length) in enumerate(zip(problem.convection, lengths, strict=True)):
        numbers = np.zeros(shape_of(centres))
        for time in problem.sample_times:
            with np.errstate(all="ignore"):
                ratio = velocity.raw(centres, time) / problem.diffusion_along(axis).raw(
                    centres, time
                )
                numbers = np.fmax(numbers, np.abs(ratio) * length / 2)
        found.append(np.nan_to_num(numbers))
    return found


def _curing_counts(assembler: Assembler, centres: Points, lengths: Sequence[Array]) -> Array | None:
    """Counts of even cells on a box that bring the number down to 1 along each axis, if any do."""
    problem, mesh, box = assembler.problem, assembler.request.mesh, assembler.problem.domain
    if not isinstance(box, Box) or mesh.is_uneven:
        return None
    counts = np.array(box.cell_counts(mesh), dtype=float)
    extents = np.array([np.max(length) for length in lengths]) * counts
    for _ in range(7):  # finer cells have other centres, at which the ratio may be larger still
        numbers = np.array(list(map(largest, _peclet_numbers(problem, centres, lengths))))
        if numbers.max() <= _LIMIT:
            return counts
        counts = np.ceil(counts * np.clip(numbers, 1, 1e15) * (1 - 1e-9))
        axes = []
        for count, (low, high) in zip(counts, box.bounds, strict=True):
            some_cells = np.unique(np.linspace(0, count - 1, 64).round())
            axes.append(low + (some_cells + 0.5) / count * (high - low))
        centres, lengths = at(open_grid(axes)), list(extents / counts)
    return None


def _oscillation(
    assembler: Assembler,
    states: Sequence[Array],
    centres: Points,
    lengths: Sequence[Array],
    suspects: Mask,
) -> Array | None:
    """The centre of the suspect cell about which u zigzags most along the flow, if it does.

    A zigzag is three second differences in a row that alternate in sign. No function that the mesh
    resolves has that.
    """
    problem = assembler.problem
    chosen = suspects.copy()
    if chosen.sum() > _MOST_CELLS:
        chosen &= np.random.default_rng(0).random(chosen.shape) < _MOST_CELLS / chosen.sum()
    points = select(centres, chosen)
    middles = np.stack(coordinates_of(points))
    sizes = np.stack([np.broadcast_to(length, chosen.shape)[chosen] for length in lengths])
    time = problem.sample_times[-1]
    velocity = np.stack(
        np.broadcast_arrays(middles[0], *(b(points, time) for b in problem.convection))
    )
    with np.errstate(all="ignore"):
        steps = np.nan_to_num(velocity[1:] / np.abs(velocity[1:] / sizes).max(axis=0))
    worst, place, is_judged = _VISIBLE, None, False
    # Unknowns sit at the cells' centres or at their ends, and a layer may lie at either boundary.
    for start in (-3.5, -2.0, -1.5, -0.5):
        stencils = middles[..., None] + steps[..., None] * (start + _STENCIL)
        flat = stencils.reshape(len(stencils), -1)
        inside = problem.domain.contains(flat).reshape(stencils.shape[1:]).all(axis=1)
        if not inside.any():
            continue
        is_judged = True
        evaluate = assembler.evaluator(stencils[:, inside].reshape(len(stencils), -1))
        for state in states:
            spread = np.ptp(state) + 1e-9 * largest(state) or 1.0
            bends = np.diff(evaluate(state).reshape(-1, len(_STENCIL)), 2) / spread
            alternates = (bends[:, 1:] * bends[:, :-1] < 0).all(axis=1)
            heights = np.where(alternates, np.median(np.abs(bends), axis=1), 0.0)
            if heights.max() > worst:
                worst, place = float(heights.max()), middles[:, inside][:, heights.argmax()]
    return place if is_judged else middles[:, 0]  # with so few cells, assume the worst
