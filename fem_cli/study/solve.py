"""The way of one run: assemble, choose the procedure, solve, and measure the solution."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from fem_cli.accuracy.adaptive import Adaptive
from fem_cli.accuracy.estimate import Estimate
from fem_cli.analysis.derivatives import lower_derivatives
from fem_cli.analysis.errors import errors_and_energy
from fem_cli.arrays import Array, largest
from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.config.eigen import EigenSection
from fem_cli.diagnostics.basis import basis_cautions
from fem_cli.diagnostics.conditions import corner_caution, robin_cautions
from fem_cli.diagnostics.convection import peclet_caution
from fem_cli.diagnostics.tables import table_cautions
from fem_cli.problem.ode.problem import OdeProblem
from fem_cli.procedures.log import Log
from fem_cli.procedures.procedure import Procedure, Solution
from fem_cli.record import FLUX, FieldFacts, Record, Refinement, Singularity, Snapshot
from fem_cli.stepping.schemes import SCHEMES
from fem_cli.study.answers import (
    answers_of,
    estimated_flux_error,
    estimated_steepest_error,
    true_flux_error,
)
from fem_cli.study.case import Case
from fem_cli.study.eigen import measure_spectrum
from fem_cli.study.estimation import memory_share, wanted_estimate, warn_if_inaccurate


def prepare(case: Case, log: Log) -> Procedure:
    """The procedure for a case's own mesh, with its system assembled and its input checked."""
    with log.timed("assemble"):
        assembler = case.assembler(case.request)
    recipe = case.recipe
    if case.target and recipe.eigen:  # its mesh is only the start, and may have too few unknowns
        recipe = replace(recipe, eigen=EigenSection())
    return recipe.procedure(assembler, log)


def solve(case: Case, log: Log) -> Solution:
    settings, record = case.settings, log.record
    record["basis"], record["solver"] = settings.basis_label, settings.solver.label
    if case.target:
        room = partial(memory_share, case)
        adaptive = Adaptive(case.recipe, log, case.target, case.request, case.assembler, room)
        _begin(case, log)
        solution, estimate = adaptive.run()
    else:
        procedure = prepare(case, log)
        _begin(case, log)
        solution, estimate = procedure.run(), None
    with np.errstate(over="ignore", invalid="ignore"):
        with log.timed("spectrum"):
            for field in solution.fields.values():
                states = [*(state for _, state in field.snapshots), field.state]
                warn_of_the_discretisation(
                    field.assembler, states if solution.is_valid else [], log
                )
        if solution.is_valid:
            with log.timed("errors"):
                if not case.target and record["status"] == "converged":
                    estimate = wanted_estimate(case, solution, log)
                if estimate:
                    warn_if_inaccurate(estimate, log)
                _measure(case, solution, estimate, record)
                if solution.spectrum:
                    measure_spectrum(solution.spectrum, case.recipe, estimate, log)
    return solution


def _begin(case: Case, log: Log) -> None:
    log.watcher.understood(case.problem)
    with log.timed("spectrum"):
        log.warn(*case.known.cautions)


def warn_of_the_discretisation(assembler: Assembler, states: list[Array], log: Log) -> None:
    """The warnings that every kind of run shares. `states` are those of the solution, if any."""
    problem = assembler.problem
    if problem.is_nonlinear and not states:
        return  # its coefficients have no values without one
    if isinstance(assembler, CollocationAssembler):
        return  # these are all about weak forms
    log.warn(peclet_caution(assembler, states), *robin_cautions(assembler))
    log.warn(*basis_cautions(assembler), corner_caution(assembler), *assembler.cautions.values())
    if problem.is_nonlinear:
        log.warn(*table_cautions(problem))


def _measure(case: Case, solution: Solution, estimate: Estimate | None, record: Record) -> None:
    facts = {name: _field_facts(name, solution, case) for name in solution.fields}
    if estimate:
        for name, each in facts.items():
            each["estimated_errors"] = estimate.errors(name)
            if not solution.spectrum:
                flux = estimated_flux_error(estimate, name, each)
                each["estimated_errors"] = {**estimate.errors(name), FLUX: flux}
                if steepest := each["steepest"]:
                    steepest["estimated_error"] = estimated_steepest_error(estimate, name, steepest)
    first, field = next(iter(facts.values())), solution.first
    record["errors"], record["energy"] = first["errors"], first["energy"]
    record["estimated_errors"] = first["estimated_errors"]
    record["probes"], record["snapshots"] = first["probes"], first["snapshots"]
    record["derivatives"], record["constants"] = first["derivatives"], solution.constants or None
    record["integral"], record["mean"] = first["integral"], first["mean"]
    record["flux"], record["gradients"] = first["flux"], first["gradients"]
    record["minimum"], record["maximum"] = first["minimum"], first["maximum"]
    record["steepest"], record["crossings"] = first["steepest"], first["crossings"]
    if case.problem.is_in_system:
        record["fields"] = facts
    singularities = field.assembler.singularities(field.state)
    record["singularities"] = cast(list[Singularity] | None, singularities)
    state = np.zeros_like(field.state) if solution.is_left_of_a_start else field.state
    record["refinement"] = _refinement(case, field.assembler, state, record)


def _field_facts(name: str, solution: Solution, case: Case) -> FieldFacts:
    field, time, probes = solution.fields[name], solution.time, case.probes
    assembler, state = field.assembler, field.state
    at_probes, integral = assembler.evaluator(probes), assembler.integral(state)
    states = {name: each.state for name, each in solution.fields.items()}
    exact = field.comparable_exact(state, time)
    has_energy = not isinstance(assembler.problem, OdeProblem)
    errors, energy = None, None
    if exact or has_energy:
        errors, energy = errors_and_energy(assembler, states, time, exact, probes)
    answers = answers_of(case, solution, name)
    if errors:
        errors[FLUX] = true_flux_error(case, name, answers)
    snapshots: list[Snapshot] = [
        {
            "time": moment,
            "mean": assembler.integral(snapshot) / assembler.volume,
            "probes": at_probes(snapshot).tolist(),
        }
        for moment, snapshot in field.snapshots
    ]
    return {
        "probes": at_probes(state).tolist(),
        "derivatives": lower_derivatives(assembler, state, probes),
        "errors": errors,
        "estimated_errors": None,
        "orders": None,
        "integral": integral,
        "mean": integral / assembler.volume,
        "energy": energy if has_energy else None,
        "magnitude": largest(state),
        "snapshots": snapshots or None,
        **answers,
    }


def _refinement(case: Case, assembler: Assembler, state: Array, record: Record) -> Refinement:
    steps, order = record["time"], assembler.accuracy
    if case.problem.is_eigen and assembler.smooth:
        order = 2 * (order - 1)  # that of the square of the error in H1
    return {
        "spacing": assembler.spacing,
        "step": steps["step"] if steps else None,
        "space_order": order,
        "time_order": SCHEMES[steps["scheme"]].order if steps else None,
        "magnitude": largest(state),
        "amplification": max(assembler.unknowns, 1) ** (2 / case.problem.dimension),
        "lumped": assembler.request.lumped and assembler.smooth,
        "roughness": None if record["singularities"] else case.known.roughness,
    }
