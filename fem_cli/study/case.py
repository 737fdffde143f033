"""A task, validated as far as it can be without assembling anything."""

import json
from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_cli.accuracy.target import Target, read_target
from fem_cli.algebra.operator import Size
from fem_cli.analysis.steepest import SingularPoint, singular_points
from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler, Request, choose_assembler
from fem_cli.assemblers.collocation.assembler import CollocationAssembler, ode_of
from fem_cli.config.ode import OdeSection
from fem_cli.config.settings import Settings, plain, read_settings
from fem_cli.config.tables import build_table
from fem_cli.diagnostics.conditions import degenerate_cautions
from fem_cli.diagnostics.exact import exact_cautions
from fem_cli.diagnostics.mesh_file import mesh_file_cautions
from fem_cli.diagnostics.ode import exact_mismatch
from fem_cli.diagnostics.tables import table_cautions
from fem_cli.errors import Caution, Unsuitable
from fem_cli.geometry.box import Box
from fem_cli.problem.build import build_problem
from fem_cli.problem.lines import line_points
from fem_cli.problem.ode.problem import CollocatedProblem, OdeProblem
from fem_cli.problem.problem import Problem
from fem_cli.problem.regularity import roughness
from fem_cli.problem.validate import probe_points, validate_problem
from fem_cli.procedures.eigen import modes_memory, refuse_unsuitable_solver
from fem_cli.procedures.recipe import Recipe
from fem_cli.solvers.solver import Solver
from fem_cli.study.plugins import load_parts
from fem_cli.study.start import start_of
from fem_cli.study.task import Task

_REMEMBERED = 8  # problems; the runs of a study share a few


class KnownProblem:
    """A validated problem, and what is found out about it once for all its runs."""

    def __init__(self, settings: Settings, task: Task) -> None:
        self.tables = {
            name: build_table(name, section, task.table_files.get(name))
            for name, section in settings.tables.items()
        }
        self.problem: Problem = build_problem(settings, task.mesh_file, self.tables)
        validate_problem(self.problem, settings.stabilisation != "none")

    @cached_property
    def cautions(self) -> list[Caution]:
        """Those that need no solution."""
        if isinstance(self.problem, OdeProblem):
            mismatch = exact_mismatch(self.problem)
            tables = [] if self.problem.is_nonlinear else table_cautions(self.problem)
            return [mismatch, *tables] if mismatch else tables
        cautions = []
        exact = {field.name: field.exact for field in self.problem.fields}
        for field in self.problem.fields:
            if at_the_solution := field.given(exact):
                cautions += exact_cautions(at_the_solution)
            if not (field.is_nonlinear or field.is_in_system):
                cautions += degenerate_cautions(field)
            if not field.is_nonlinear:
                cautions += table_cautions(field)
        return cautions + mesh_file_cautions(self.problem.domain)

    @cached_property
    def singular_points(self) -> dict[str, list[SingularPoint]]:
        """By the name of the field."""
        return {field.name: singular_points(field) for field in self.problem.fields}

    @cached_property
    def roughness(self) -> str | None:
        if isinstance(self.problem, CollocatedProblem):
            return None
        return next(filter(None, map(roughness, self.problem.fields)), None)


_RECENT: dict[object, KnownProblem] = {}  # the one used last comes last


def _known_problem(settings: Settings, task: Task) -> KnownProblem:
    data = task.document.data
    end = settings.time.end if settings.time else None
    # The keys are not sorted: the order of the boundary names shows in messages.
    parts = [data["problem"], data.get("tables"), settings.parameters, settings.stabilisation, end]
    parts.append(settings.nonlinear.guess)
    if isinstance(settings.problem, OdeSection):
        parts.append(settings.is_collocated)
    key = json.dumps(parts), task.mesh_file, *task.table_files.values()
    remembered = _RECENT.pop(key, None)
    known = _RECENT[key] = remembered or KnownProblem(settings, task)
    for old in list(_RECENT)[:-_REMEMBERED]:
        _RECENT.pop(old, None)
    return known


class Case:
    """The task's plugins must be loaded. `settings` are the task's, if they have been read."""

    def __init__(self, task: Task, settings: Settings | None = None) -> None:
        load_parts()
        self.task = task
        self.settings = settings = settings or read_settings(task.document)
        self.known = _known_problem(settings, task)
        if settings.eigen:
            refuse_unsuitable_solver(settings.solver)
        self.problem = self.known.problem
        self.probes: Array = probe_points(self.problem, settings.probes)
        self.lines = {
            name: line_points(self.problem, name, line) for name, line in settings.lines.items()
        }
        lumped = settings.time is not None and settings.time.mass == "lumped"
        self.request = Request(
            self.problem, settings.mesh, settings.basis, lumped, settings.stabilisation
        )
        if settings.mesh.grading and not isinstance(self.problem.domain, Box):
            message = "only a box can be graded; remove this, and let an accuracy refine the mesh"
            raise Unsuitable(message, "mesh.grading")
        self.start = start_of(settings, self.problem, self.known.tables)
        self.assembler: type[Assembler] = choose_assembler(self.request)
        self.size = self.size_of(self.request)
        if settings.is_collocated and settings.nonlinear.method == "picard" and self.is_nonlinear:
            message = (
                "collocation has no coefficients to freeze; use newton, or a basis such as hat"
            )
            raise Unsuitable(message, "nonlinear.method")
        self.target: Target | None = None
        if settings.accuracy:
            self.target = read_target(
                settings.accuracy, self.request, self.assembler, self.recipe, self._mesh_moves
            )

    def size_of(self, request: Request) -> Size:
        size = self.assembler.estimate(request)
        return _of_a_system(size, len(self.problem.fields)) if self.problem.coupled else size

    @property
    def recipe(self) -> Recipe:
        settings = self.settings
        nonlinear = settings.nonlinear if self.is_nonlinear else None
        return Recipe(
            settings.solver,
            nonlinear,
            settings.time,
            self.probes,
            self.assembler_at,
            self.probes_at,
            eigen=settings.eigen,
            start=self.start,
        )

    @property
    def _mesh_moves(self) -> bool:
        """Whether a continuation changes the domain, the mesh or the basis."""
        continuation = self.settings.nonlinear.continuation
        if continuation is None:
            return False
        other = self._settings_at(continuation.start)
        return _grid(other) != _grid(self.settings)

    @cached_property
    def is_nonlinear(self) -> bool:
        """Whether the run goes through the nonlinear procedures."""
        problem = self.problem
        if self.settings.nonlinear.continuation:
            return True
        if self.assembler is CollocationAssembler:
            return not ode_of(problem).is_linear
        return bool(problem.is_nonlinear or problem.coupled)

    @property
    def memory(self) -> float:
        """An estimate, in bytes."""
        return self.memory_of(self.size, self.settings.solver)

    def memory_of(self, size: Size, solver: Solver) -> float:
        """The bytes to assemble and solve this problem at some size."""
        if eigen := self.settings.eigen:
            return size.memory + modes_memory(size, eigen, solver)
        return float(size.memory + solver.memory(size))

    def _settings_at(self, value: float) -> Settings:
        continuation, document = self.settings.nonlinear.continuation, self.task.document
        assert continuation is not None
        parameters = document.data["parameters"] | {continuation.parameter: value}
        return read_settings(replace(document, data=document.data | {"parameters": parameters}))

    def probes_at(self, value: float) -> Array:
        """The probes, with another value of the continuation's parameter."""
        if not self.probes.size:
            return self.probes
        return np.array(self._settings_at(value).probes, dtype=float).T

    def assembler_at(self, like: Assembler, value: float) -> Assembler:
        """An assembler of this run, with another value of the continuation's parameter.

        It shares its space with `like`, unless the parameter moves the mesh or the basis.
        """
        settings = self._settings_at(value)
        problem = build_problem(settings, self.task.mesh_file, self.known.tables)
        request = replace(like.request, problem=problem, space=None)
        if _grid(settings) == _grid(self.settings):
            return like.for_request(request)
        mesh = settings.mesh.model_copy(update={"refine": like.request.mesh.refine})
        basis = like.basis if self.target and self.target.raises_degree else settings.basis
        return self.assembler(replace(request, mesh=mesh, basis=basis))


_LATEST: list[Case] = []  # at most one


def case_of(task: Task, settings: Settings | None = None) -> Case:
    """The case of a task that has just been planned is not made again to be solved."""
    latest = next(iter(_LATEST), None)
    if latest and latest.task.document is task.document:
        return latest
    case = Case(task, settings)
    _LATEST[:] = [] if task.plugins else [case]  # a plugin's classes may be withdrawn
    return case


def _grid(settings: Settings) -> object:
    return settings.problem.domain, settings.mesh, plain(settings.basis)


def _of_a_system(size: Size, fields: int) -> Size:
    """Each field's equation may hold every field. The block matrix is formed, with its copies."""
    unknowns, row = size.unknowns * fields, size.row * fields
    memory = size.memory * fields**2 + 50 * unknowns * row
    return Size(unknowns, row, size.dimension, memory)
