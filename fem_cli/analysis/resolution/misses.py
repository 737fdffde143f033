"""Where a mesh misses its data: its own integral over each cell, against that of a survey."""

from dataclasses import dataclass

import numpy as np

from fem_cli.analysis.resolution.cells import Grid, Integrand, Tiling, nudged
from fem_cli.analysis.resolution.survey import Survey
from fem_cli.analysis.resolution.tilings import degree_of, sampling_rule, tilings_of
from fem_cli.arrays import Array, Mask, chunks
from fem_cli.assemblers.assembler import Assembler
from fem_cli.config.sections import AXES
from fem_cli.formula.interval import JUMP, plane, rough
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.rough_data import Datum, Role, rough_kinds

HIDDEN_SHARE = 0.01  # of the integral, which may lie in features that the mesh is blind to
_SEEN_SHARE = 0.05  # by which the integral may be off where the mesh does see the features
_CLOSELY = 1e-5  # the tolerance of a survey whose integrals are themselves wanted
_WORST = 0.1  # of the largest error in a cell: the cells that are blamed for the sum
_BYPASSED = 0.25  # the weight of an error in a curved resistance, since the flux can go round it
# A mesh is blind to values that are rarer than 4 in 27 in the block of three cells each way.
_AROUND = 27
_RARE = 3
# Steps that spread points evenly over a cube: the powers of 1 / g, where g^(d+1) = g + 1.
_EVEN_STEPS = {1: (0.618034,), 2: (0.754878, 0.569840), 3: (0.819173, 0.671044, 0.549700)}


@dataclass(frozen=True)
class Miss:
    """A feature of the data that one cell of a mesh does not see.

    Attributes:
        coefficient: Whose feature it is.
        bounds: A box that holds the part of it in that cell: (dimension, 2).
        width: A cell size along each axis that would show more of it; inf if any will do.
        spot: A small box on the feature itself, to name its place.
        share: The cell's error, as a share of the integral of the coefficient's size.
        time: When it is there, if the coefficient changes in time.
    """

    coefficient: Coefficient
    bounds: Array
    width: Array
    spot: Array
    share: float
    time: float | None


def missed_places(assembler: Assembler, tolerance: float = HIDDEN_SHARE) -> list[Miss]:
    """The features of one field's data that its mesh does not see.

    There are none if the mesh has each integral right to 5%, and if all that it is blind to is
    below the tolerance. Then the rest of the error shows when the mesh is refined.

    Args:
        assembler: The field on its mesh.
        tolerance: The share of a coefficient's integral that may stay hidden.

    Returns:
        One entry for each cell that needs refining, and for each coefficient.
    """
    misses: list[Miss] = []
    tiling = tilings_of(assembler)
    for kind in rough_kinds(assembler.problem):
        scale = kind.rival + kind.noise / tolerance
        comparisons: list[_Comparison] = []
        total = scale
        for datum in kind.data:
            found = [
                _Comparison(assembler, tiling(datum.boundary), datum, time, scale, tolerance)
                for time in datum.times
            ]
            total += max(each.total for each in found)
            comparisons += found
        if total > 0:
            misses += [miss for each in comparisons for miss in each.misses(total, tolerance)]
    return misses


def load_error(assembler: Assembler) -> float:
    """The errors of the mesh's integrals of a steady source and fluxes, summed over the cells.

    Only the cells in which the data are rough count, and not those with a pole.
    """
    problem = assembler.problem
    tiling = tilings_of(assembler)
    loads = [term.coefficient for term in problem.form.load]
    data = [datum for kind in rough_kinds(problem) for datum in kind.data]
    comparisons = (
        _Comparison(assembler, tiling(datum.boundary), datum, 0.0, 0.0, _CLOSELY)
        for datum in data
        if datum.coefficient in loads
    )
    return sum(float(np.abs(each.errors[0]).sum()) for each in comparisons)


class _Comparison:
    """One formula at one time, in the cells where it is rough.

    Attributes:
        errors: The mesh's integrals of the formula and of its size, less the true ones: (2, cell).
        total: The integral of the formula's size over all cells.
    """

    def __init__(
        self,
        assembler: Assembler,
        tiling: Tiling,
        datum: Datum,
        time: float,
        scale: float,
        tolerance: float,
    ) -> None:
        self._datum, self._is_grid = datum, isinstance(tiling, Grid)
        self._integrand = Integrand(assembler.problem, datum.tree, time)
        self._cells, elsewhere = tiling.rough_cells(self._integrand)
        sampled, means, loss = self._as_sampled(assembler)
        self._survey = Survey(self._integrand, self._cells, means, scale + elsewhere, tolerance)
        sampled -= np.where(self._survey.marks & JUMP, loss / degree_of(assembler), 0.0)
        truth = np.where(self._survey.has_pole, sampled, self._survey.integrals)
        self.errors = sampled - truth
        self.total = elsewhere + float(truth[1].sum())

    def _as_sampled(self, assembler: Assembler) -> tuple[Array, Array, Array]:
        """What the mesh makes of the formula in each cell.

        Returns:
            The integrals of it and of its size; its mean; and for a resistance, what is lost
            because a linear function feels the mean of the diffusion and not that of its inverse.
        """
        cells, integrand, role = self._cells, self._integrand, self._datum.role
        is_interpolated = role is Role.VALUE and self._datum.boundary is not None
        reference, shares = sampling_rule(assembler, cells, is_interpolated)
        integrals = np.zeros((2, len(cells)))
        means, loss = np.zeros((2, len(cells)))
        for part in chunks(len(cells), len(shares)):
            some = cells[part]
            places = some.place(nudged(reference)[..., None])
            weights = shares[:, None] * some.sizes * integrand.problem.coordinates.weight(places[0])
            values = integrand.values(places, some.extras)
            values = np.where(np.isfinite(values), values, 0.0)
            integrals[:, part] = (values * weights).sum(0), np.abs(values * weights).sum(0)
            means[part] = shares @ values
            if role is Role.RESISTANCE:
                with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                    felt = weights.sum(axis=0) ** 2 / (weights / values).sum(axis=0)
                loss[part] = np.where(felt > 0, integrals[0, part] - felt, 0.0)
        return integrals, means, loss

    def misses(self, total: float, tolerance: float) -> list[Miss]:
        """The cells to blame, if the errors are too large beside an integral of `total`."""
        errors = self.errors / total
        shares = np.abs(errors).max(axis=0)
        is_missed = self._hidden(shares, tolerance) | self._misjudged(errors)
        if not is_missed.any():
            return []
        around, smallest = self._survey.features()
        extents = smallest[:, 1] - smallest[:, 0]
        varies = np.stack([self._survey.marks & rough(name) != 0 for name in AXES[: len(around)]])
        widths = np.where(varies & (extents > 0), extents / 2, np.inf)
        coefficient = self._datum.coefficient
        time = self._integrand.time if coefficient.depends_on("t") else None
        return [
            Miss(coefficient, around[..., k], widths[:, k], smallest[..., k], shares[k], time)
            for k in np.flatnonzero(is_missed)
        ]

    @property
    def _holds_an_interface(self) -> Mask:
        """Where the diffusion jumps on a plane across an axis."""
        marks = self._survey.marks
        is_plane = (marks & JUMP != 0) & (marks & sum(map(plane, AXES)) != 0)
        return np.asarray(is_plane & (self._datum.role is Role.RESISTANCE))

    def _hidden(self, shares: Array, tolerance: float) -> Mask:
        """The cells whose error a finer mesh may well repeat, so that it would not show."""
        hidden = np.zeros(len(shares))
        if shares.sum() > tolerance:
            # Nested grids may all put an interface at the same wrong place.
            is_blind = self._holds_rare_values() | (self._holds_an_interface & self._is_grid)
            hidden[is_blind] = shares[is_blind]
        return _worst(hidden) & (hidden.sum() > tolerance)

    def _misjudged(self, errors: Array) -> Mask:
        """The cells that make the whole integral wrong."""
        if self._datum.role is Role.RESISTANCE and self._cells.dimension > 1:
            errors = errors * np.where(self._holds_an_interface, 1.0, _BYPASSED)
        shares = np.abs(errors).max(axis=0)
        # Along a curved jump the errors of the cells cancel, as if they were random.
        error = max(np.abs(errors.sum(axis=1)).max(), float(np.linalg.norm(shares)))
        return _worst(shares) & (error > _SEEN_SHARE)

    def _holds_rare_values(self) -> Mask:
        """Whether the survey met values far from those that are common in and around each cell."""
        cells, survey = self._cells, self._survey
        steps = np.array(_EVEN_STEPS[cells.dimension])[:, None]
        middle = 1 / (cells.dimension + 1) if cells.is_simplex else 0.5
        reference = middle + 3 * ((0.5 + steps * np.arange(1, _AROUND + 1)) % 1 - 0.5)
        low, high = self._integrand.problem.domain.bounds.T[..., None, None]
        is_rare = np.zeros(len(cells), dtype=bool)
        for part in chunks(len(cells), _AROUND):
            places = cells[part].place_around(reference[..., None])
            mirrored = high - np.abs(high - low - np.abs(places - low))
            values = np.nan_to_num(self._integrand.values(mirrored, cells[part].extras))
            least, greatest = np.sort(values, axis=0)[[_RARE, -1 - _RARE]]
            with np.errstate(over="ignore", invalid="ignore"):
                beyond = np.maximum(survey.greatest[part] - greatest, least - survey.least[part])
                is_rare[part] = beyond > greatest - least
        return is_rare


def _worst(shares: Array) -> Mask:
    return shares >= _WORST * shares.max(initial=0.0)
