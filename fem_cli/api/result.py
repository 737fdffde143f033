"""One run as the API returns it: its record, with its solution and its matrices."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_cli.algebra.splitting import dual_basis
from fem_cli.analysis.derivatives import derivative_at, highest_derivative
from fem_cli.arrays import Array, Sparse
from fem_cli.assemblers.nonlinear.equations import Storage
from fem_cli.errors import SolveError, point_text, suggest
from fem_cli.geometry.domain import Domain
from fem_cli.procedures.procedure import FieldSolution, Solution
from fem_cli.procedures.watcher import Watcher
from fem_cli.record import Record
from fem_cli.report.notebook import run_html, table_html
from fem_cli.report.spreadsheet import flat_row
from fem_cli.solvers.jacobi import JacobiIteration
from fem_cli.study.execute import execute
from fem_cli.study.task import Task


def _as_columns(points: ArrayLike, domain: Domain) -> tuple[Array, tuple[int, ...]]:
    """Points of the domain, and the shape in which they were given, without their coordinates."""
    given = np.asarray(points, dtype=float)
    if domain.dimension > 1 and given.shape[-1:] != (domain.dimension,):
        message = f"each point needs {domain.dimension} coordinates"
        raise ValueError(f"{message}, but the points have shape {given.shape}")
    columns = given.reshape(-1, domain.dimension).T
    outside = columns[:, ~domain.contains(columns)]
    if outside.size:
        raise ValueError(f"the point {point_text(outside[:, 0])} is outside the domain")
    return columns, given.shape[:-1] if domain.dimension > 1 else given.shape


class Run(Mapping[str, Any]):
    """The fields of a run in results.json, as `run["errors"]` or `run.errors`.

    `run.estimated_errors` has the keys of `run.errors`, and needs no exact solution. With an
    `accuracy`, `run.adaptation` lists the cycles; the solution and matrices are of the final mesh.

    A run that was solved in another process, or reused, is solved again here when its solution or
    a matrix is first asked for. For a run that was skipped or failed, those raise SolveError.

    Attributes:
        record: All the fields, as a dict.
    """

    def __init__(self, record: Record, task: Task, solution: Solution | None) -> None:
        self.record, self._task, self._known = record, task, solution

    def __getitem__(self, field: str) -> Any:
        fields: Mapping[str, Any] = self.record
        return fields[field]

    def __iter__(self) -> Iterator[str]:
        return iter(self.record)

    def __len__(self) -> int:
        return len(self.record)

    def __getattr__(self, field: str) -> Any:
        try:
            return self.__dict__["record"][field]
        except KeyError:
            raise AttributeError(f"a run has no field {field!r}") from None

    def __repr__(self) -> str:
        return f"<Run {self.basis}, {self.solver}, {self.unknowns} unknowns: {self.status}>"

    def _repr_html_(self) -> str:
        return run_html(self.record)

    @property
    def row(self) -> dict[str, Any]:
        """The varied settings and every number, flat, under the names that table.csv has."""
        return flat_row(self.record)

    @property
    def _solution(self) -> Solution:
        if self._known is None and self.status not in ("skipped", "failed"):
            self._known = execute(replace(self._task, save=None), Watcher()).solution
        if self._known is None:
            raise SolveError(f"the run is {self.status}: {self.message}")
        return self._known

    def solution(
        self,
        points: ArrayLike,
        weights: ArrayLike | None = None,
        field: str | None = None,
        derivative: int = 0,
        mode: int | None = None,
    ) -> Array:
        """Evaluate u; for heat, at the end.

        Args:
            points: As `probes` are given: numbers in 1D, and else rows of coordinates.
            weights: One for every basis function, or for every cell of a step family. If given,
                that combination is evaluated instead of the solution.
            field: In a system, the field to evaluate. The default is the first. Primes after its
                name ask for a derivative, as in "f''".
            derivative: The order of the derivative to give, on an interval. Collocation has those
                up to the function's order, and the other bases the first.
            mode: In an eigenproblem, the mode to evaluate, as an index into `eigenvalues`. The
                default is the first.

        Returns:
            The values, in the shape of the points without their coordinates.

        Raises:
            ValueError: If a point is outside the domain, or has the wrong number of coordinates,
                or if there is no such field, mode or derivative.
            SolveError: If the run has no solution.
        """
        if field is not None:
            field, derivative = field.rstrip("'"), derivative + field.count("'")
        chosen = self._function(field, mode)
        columns, shape = _as_columns(points, chosen.assembler.problem.domain)
        state = chosen.state
        if weights is not None:
            state = np.asarray(weights, dtype=float).reshape(state.shape)
        highest = highest_derivative(chosen.assembler)
        if not 0 <= derivative <= highest:
            raise ValueError(f"{self.basis} has derivatives up to order {highest} here")
        if derivative:
            return derivative_at(chosen.assembler, state, columns[0], derivative).reshape(shape)
        return chosen.assembler.evaluator(columns)(state).reshape(shape)

    def gradient(
        self, points: ArrayLike, field: str | None = None, mode: int | None = None
    ) -> Array:
        """Evaluate the gradient of u; for heat, at the end. Where cells meet, it is their mean.

        Args:
            points: As for `solution`.
            field: In a system, the field to evaluate. The default is the first.
            mode: In an eigenproblem, the mode to evaluate, as an index into `eigenvalues`.

        Returns:
            For each point, the derivative along each axis. Those run along the last index.

        Raises:
            ValueError: If a point is outside the domain, or has the wrong number of coordinates,
                or if there is no such field or mode.
            SolveError: If the run has no solution.
        """
        chosen = self._function(field, mode)
        columns, shape = _as_columns(points, chosen.assembler.problem.domain)
        return chosen.assembler.gradients(chosen.state, columns).T.reshape(*shape, len(columns))

    def _function(self, field: str | None, mode: int | None) -> FieldSolution:
        found = self._solution
        if field is not None and field not in found.fields:
            raise ValueError(f'there is no field "{field}"; {suggest(field, found.fields)}')
        if not found.is_valid:
            raise SolveError(f"the run has no solution: {self.message}")
        if mode is None:
            return found.first if field is None else found.fields[field]
        modes = found.spectrum.modes if found.spectrum else []
        if not -len(modes) <= mode < len(modes):
            raise ValueError(f"there is no mode {mode}; the run has {len(modes)}, from 0 on")
        return FieldSolution(modes[mode].assembler, modes[mode].state)

    @property
    def weights(self) -> Array:
        """The solution's weight for every basis function, Dirichlet ones too, or for every cell."""
        found = self._solution
        if found.equations and not found.is_valid:
            raise SolveError(f"the run has no solution: {self.message}")
        return found.first.state

    @property
    def mode_weights(self) -> Array | None:
        """For an eigenproblem, a row like `weights` for each of `eigenvalues`; else None."""
        spectrum = self._solution.spectrum
        return np.array([mode.state for mode in spectrum.modes]) if spectrum else None

    @property
    def matrix(self) -> Sparse:
        """The system in the chosen basis, on the unknowns. For heat, the last M + gamma A."""
        return self._solution.operator.galerkin

    @property
    def stiffness_matrix(self) -> Sparse:
        """A in M u' + A u = f, on the unknowns; for step families these are cell values.

        For a nonlinear problem or a system, the Jacobian at the solution.
        """
        found = self._solution
        if found.equations:
            return found.equations.operator(self._whole_state, found.time).matrix
        return found.first.assembler.system(found.time).matrix

    @property
    def _whole_state(self) -> Array:
        state = self._solution.state
        assert state is not None
        return state

    @property
    def mass_matrix(self) -> Sparse:
        """M in M u' + A u = f, on the unknowns."""
        found = self._solution
        if found.equations:
            state = self._whole_state
            storage = Storage(state, np.zeros(len(state)), 0.0)
            return found.equations.operator(state, found.time, 0.0, storage).matrix
        return found.first.assembler.system(found.time, 0.0, 1.0).matrix

    @property
    def basis_matrix(self) -> Sparse | None:
        """For step families U, whose rows are the basis functions on the cells; else None."""
        return self._solution.operator.basis

    @property
    def load(self) -> Array | None:
        """The right-hand side that goes with `matrix`; None unless it is steady and linear."""
        return self._solution.load_in_the_basis

    @property
    def coefficients(self) -> Array | None:
        """The solution c of `matrix` c = `load`; None where `load` is."""
        found, basis = self._solution, self.basis_matrix
        if found.load is None:
            return None
        values = found.linear.values
        return values if basis is None else np.asarray(dual_basis(basis) @ values)

    @property
    def iteration_matrix(self) -> Sparse | None:
        """Of `jacobi` and `block-jacobi`, in the chosen basis; else None."""
        method = self._solution.method
        return method.iteration_matrix() if isinstance(method, JacobiIteration) else None

    @property
    def history(self) -> Array:
        """Rows of (time, mean, probes...) for heat, and else of (iteration, relative residual)."""
        found = self._solution
        return np.array(found.history.rows if found.history else found.linear.history, dtype=float)


class Runs(list[Run]):
    """The runs of a comparison: a list, which a notebook shows as the study's table."""

    def __init__(self, runs: Iterable[Run] = (), config: Mapping[str, Any] | None = None) -> None:
        super().__init__(runs)
        self._config = dict(config or {})

    def _repr_html_(self) -> str | None:
        if not self or not all(isinstance(run, Run) for run in self):
            return None  # the notebook then shows a plain list
        return table_html({"config": self._config, "runs": [run.record for run in self]})
