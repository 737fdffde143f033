"""The energy and the boundary fluxes of a step function, as the nonlinear scheme has them."""

import numpy as np

from fem_cli.arrays import Array, end, open_grid
from fem_cli.assemblers.nonlinear.dual import Dual, Sampler, state_of
from fem_cli.assemblers.nonlinear.step_faces import Fluxes
from fem_cli.assemblers.step.base import BoundaryState, diffusions_of
from fem_cli.assemblers.step.box import BoxSteps, has_nonlinear_fluxes
from fem_cli.errors import Inadmissible, SolveError
from fem_cli.geometry.box import SIDES
from fem_cli.geometry.points import at


class NonlinearBoxSteps(BoxSteps):
    """A diffusion that is frozen at the centres would be far off where u is steep."""

    def extra_energy(self, state: Array, time: float) -> float:
        try:
            return self._energy(state, time)
        except Inadmissible as error:  # an explicit step never evaluates the state that it ends at
            raise SolveError(f"at the last state, {error}; take more steps") from None

    def _energy(self, state: Array, time: float) -> float:
        sample, u = Sampler(time, True, {}), Dual(state.reshape(self.shape))
        with np.errstate(all="ignore"):
            fluxes = Fluxes(self, diffusions_of(self.problem), sample, u)
            reaction = sample(self.problem.reaction, self.centres, state_of(u, fluxes.derivative))
            total = float((reaction.values * u.values**2 * self.balance_volumes).sum())
            for axis, slopes in enumerate(fluxes.slopes):
                densities = fluxes.diffusive(axis) * slopes
                for side, half_cells in enumerate(densities.pairs(axis)):
                    weights = self.face_weight(self.centres, axis, side)
                    total += float((half_cells.values * weights).sum()) / 2
        return total * self.cell_volume

    def _faces(self, state: Array, time: float) -> Fluxes:
        u = Dual(state.reshape(self.shape))
        return Fluxes(self, diffusions_of(self.problem), Sampler(time, True, {}), u)

    def _through(self, densities: Array, axis: int, side: int) -> float:
        """What enters through one side, from the diffusive flux on all faces across its axis."""
        total = (densities[end(axis, side)] * self.face_areas(axis, side)).sum()
        return (2 * side - 1) * float(total)

    def _boundary_states(self, state: Array, time: float) -> list[BoundaryState]:
        if not has_nonlinear_fluxes(self.problem):
            return super()._boundary_states(state, time)
        faces, found = self._faces(state, time), []
        for axis in range(len(self.shape)):
            if axis in self.problem.periodic:
                continue
            densities = faces.diffusive(axis).values
            for side, name in enumerate(SIDES[axis]):
                layer = [*self.axes[:axis], self.nodes[axis][[-side]], *self.axes[axis + 1 :]]
                values = faces.padded[axis].values[end(axis, side)]
                flux = self._through(densities, axis, side)
                found.append(BoundaryState(name, at(open_grid(layer)), values, flux))
        return found

    def _seam_flux(self, state: Array, axis: int, time: float) -> float:
        return self._through(self._faces(state, time).diffusive(axis).values, axis, 1)
