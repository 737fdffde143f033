"""What a patch adds to the flux through its sides, and where the function in it peaks."""

import math
from collections.abc import Sequence

import numpy as np

from fem_cli.arrays import Array, Index
from fem_cli.assemblers.infinite.layers import Part
from fem_cli.assemblers.infinite.patch import Patch
from fem_cli.geometry.points import at
from fem_cli.spaces.peaks import (
    SHORTLIST,
    Peak,
    Peaks,
    cell_peaks,
    highest,
    lowest,
    samples_along_an_axis,
)
from fem_cli.spaces.sampling import Sample

_DEEP = 1e-6  # of a patch's radius


def side_fluxes(patch: Patch, state: Array, rate: Array | None) -> Array:
    """What enters through each of the two sides.

    On a Dirichlet side it is the residual at its nodes, as on the mesh. What enters past the last
    layer passes through that layer's inner curve, so the fluxes balance the sources to rounding.
    """
    layer, layers = patch.layer, patch.layers
    form, is_dirichlet = layers.problem.form, np.array(patch.site.wedge.is_dirichlet)
    loads = layers.parts(form.load, -1.0)

    def residuals(nodes: Index | slice, parts: Sequence[Part], some: slice = slice(None)) -> Array:
        """M rate + A u - f in each of some layers, summed over some nodes."""
        test = np.zeros(layer.size)
        test[nodes] = 1.0
        terms = [(part, state) for part in parts]
        if rate is not None and any(part.side is None for part in parts):
            terms += [(part, rate) for part in layers.parts(form.mass)]
        found = (layers.tested(part, test, *patch.inside(u), some) for part, u in terms)
        return sum(found, np.zeros(layers.depth)[some])

    sampled, deeper = np.zeros((2, 2))
    for side, nodes in enumerate(layer.side_dofs):
        if is_dirichlet[side]:
            sampled[side] = residuals(nodes, patch.parts + loads).sum()
            deeper[side] = _deep_flux(patch, state, nodes)
        else:
            own = [part for part in patch.parts + loads if part.side == side]
            fluxes = -residuals(slice(None), own)
            sampled[side], deeper[side] = fluxes.sum(), fluxes[-1] * layer.ratio / (1 - layer.ratio)
    if is_dirichlet.any():
        missing = residuals(layer.inner, patch.parts + loads, slice(-1, None)).sum() - deeper.sum()
        deeper[is_dirichlet] += missing / is_dirichlet.sum()
    return np.asarray(sampled + deeper)


def _deep_flux(patch: Patch, state: Array, nodes: Index) -> float:
    """Through a Dirichlet side, in all the similar layers past the last: a geometric series."""
    layer, similar = patch.layer, patch.element.similar
    deepest = patch.inside(state).layers[layer.inner, -1:]
    curves = np.linalg.solve(np.eye(layer.width) - similar.transfer, deepest)
    return float(layer.product(similar.blocks, similar.extension(curves))[nodes].sum())


def patch_peaks(patch: Patch, state: Array) -> Peaks:
    """The cells whose nodes have the most hopeful values are searched."""
    layer, scales = patch.layer, patch.layers.scales[:-1]
    level, layers = patch.inside(state)
    local = layers[layer.dofs]
    tops, bottoms = local.max(axis=1), local.min(axis=1)
    slopes = (tops - bottoms) / scales
    hopeful = highest(tops, SHORTLIST), lowest(bottoms, SHORTLIST), highest(slopes, SHORTLIST)

    def sampler(numbers: Index, fractions: Array) -> Sample:
        cells, own = np.divmod(numbers, len(scales))
        first, second = (x.ravel() for x in np.meshgrid(fractions, fractions, indexing="ij"))
        reference, sizes = np.stack([first, second * (1 - first)]), scales[own, None]
        places, values, gradient = layer.in_cells(cells, local[cells, :, own], reference)
        points = at(patch.origin[..., None] + places * sizes)
        return Sample(points, np.ones(()), values + level, list(gradient / sizes))

    numbers = np.unique(np.concatenate(hopeful))
    peaks = cell_peaks(sampler, numbers, samples_along_an_axis(layer.degree))
    corner = patch.site.corner.point
    assert peaks.steepest
    if math.dist(peaks.steepest.at, corner) > _DEEP * patch.site.radius:
        return peaks
    # The gradient grows all the way down. The layers then count as one cell at the corner.
    cell = patch.origin + _DEEP**0.5 * np.column_stack([[0.0, 0.0], layer.curve[:, [0, 1]]])
    return peaks._replace(steepest=Peak(peaks.steepest.value, corner.tolist(), cell))
