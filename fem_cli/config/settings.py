"""A Document to the validated settings of one run."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from fem_cli.config.accuracy import AccuracyKeys
from fem_cli.config.choices import BASES, LABEL, SOLVERS, Registry
from fem_cli.config.document import Document
from fem_cli.config.eigen import EigenSection, read_eigen
from fem_cli.config.expect import Expectation, read_expectations
from fem_cli.config.lines import LineSection, read_lines
from fem_cli.config.nonlinear import NonlinearSection
from fem_cli.config.ode import COLLOCATION, DEFAULT_ACCURACY, OdeSection, is_ode
from fem_cli.config.sections import MeshSection, Outputs, ProblemSection, Stabilisation
from fem_cli.config.start import START, read_start
from fem_cli.config.tables import TableSection, read_table_sections
from fem_cli.config.time import TimeSection
from fem_cli.config.values import Section, folded, real, validate
from fem_cli.errors import InputError, Unsuitable, shorten, suggest
from fem_cli.formula.parse import MAX_LENGTH, is_name, tokens

KEYS = {
    "name": "the name of the study and of its results folder; default: the file's stem",
    "parameters": "numbers, or formulas of other parameters, for use in any formula",
    "tables": "measured data, from a CSV file or as points, for use as functions in any formula",
    "problem": "the equation, its domain and its boundary conditions",
    "mesh": "how finely to cut the domain",
    "basis": "a family, as name, name:value or a mapping; default hat, or collocation for an ode",
    "solver": "a method, as name, name:value or a mapping; default auto",
    "nonlinear": "how a problem is solved whose formulas use u, or that has fields",
    "stabilisation": "for convection: none (the default), supg (Galerkin) or upwind (steps)",
    "time": "the time stepping of a heat problem",
    "eigen": "which eigenvalues of an eigenproblem to find",
    "accuracy": "refine until the estimated error in norm is below this share of that norm of u",
    "adapt": "how to refine for accuracy: local (the default where the basis allows) or uniform",
    "max_unknowns": "where to give up on the accuracy; default: what memory allows",
    "probes": "points at which to report u; plain numbers in 1D",
    "lines": "named straight lines along which to write u: {name: {from, to, points}}",
    "norm": (
        "the error that tables show and accuracy bounds: nodal, max, l2, h1, probes or flux; "
        "auto is eigenvalues for an eigenproblem, max for an ode, nodal with step families, "
        "and else l2"
    ),
    "expect": "conditions on result fields; a miss gives exit status 1",
    "compare": "axes: each dotted key with a list or a range of values; all combinations run",
    "cases": "a list of overrides that belong together; crossed with compare",
    "columns": "the results that the table shows, such as [iterations, errors.max]",
    "pivot": "the varied key that runs across the table",
    "plots": "further figures of the report: [{x: a setting or a result, y: results}, ...]",
}
DEFAULT_CELLS = 16


class ForeignOption(Unsuitable):
    """An option, or a degree or order, that the chosen basis or solver does not have."""


@dataclass(frozen=True)
class Settings:
    name: str
    parameters: dict[str, float]
    tables: dict[str, TableSection]
    problem: ProblemSection | OdeSection
    mesh: MeshSection
    basis: Any
    solver: Any
    time: TimeSection | None
    nonlinear: NonlinearSection
    stabilisation: Stabilisation
    accuracy: AccuracyKeys | None
    probes: list[list[float]]
    expect: list[Expectation]
    folder: Path
    eigen: EigenSection | None = None
    start: float | str | None = None
    lines: dict[str, LineSection] = field(default_factory=dict)

    @property
    def is_collocated(self) -> bool:
        return bool(self.basis.name == COLLOCATION)

    @property
    def basis_label(self) -> str:
        if self.accuracy and self.accuracy.raises_degree:
            return f"{self.basis.name}:auto"
        label: str = self.basis.label
        return label


def _fix_of_a_key(name: str, data: dict[str, Any]) -> str:
    parameters = data.get("parameters")
    if isinstance(parameters, dict):
        for parameter in map(str, parameters):
            if folded(parameter) == folded(name):
                return f'did you mean "parameters.{parameter}"?'
    if name in ProblemSection.model_fields:
        return "indent it under problem"
    return suggest(name, KEYS)


def read_settings(document: Document) -> Settings:
    data = document.data
    for name in data:
        if name not in KEYS:
            raise InputError(f"unknown key; {_fix_of_a_key(name, data)}", (name,))
    if data.get("problem") is None:
        raise InputError("this section is required; `fem init` writes an example", "problem")
    if isinstance(data.get("name"), dict | list):
        raise InputError("expected text; put it in quotes", "name")
    parameters = read_parameters(data.get("parameters"))
    problem = _problem(data, parameters)
    if problem.type != "heat" and data.get("time") is not None:
        article = "an" if problem.type in ("eigen", "ode") else "a"
        message = f"{article} {problem.type} problem has no time; remove this, or use type: heat"
        raise InputError(message, "time")
    if problem.type == "heat" and data.get("time") is None:
        raise InputError("a heat problem needs a last time; add time: {end: 1}", "time.end")
    mesh = validate(MeshSection, data.get("mesh"), ("mesh",), parameters)
    time = None
    if problem.type == "heat":
        time = _time(data, parameters)
    outputs = _outputs(data, parameters)
    if time and time.levels and not outputs.probes:
        raise InputError(
            "levels are looked for at the probes; add some under probes", "time.levels"
        )
    return Settings(
        name=str(data.get("name") or "study"),
        parameters=parameters,
        tables=read_table_sections(data.get("tables"), parameters),
        problem=problem,
        mesh=mesh,
        time=time,
        nonlinear=_nonlinear(data, parameters, time is not None),
        stabilisation=outputs.stabilisation,
        accuracy=_accuracy(data, parameters),
        probes=outputs.probes,
        expect=read_expectations(data.get("expect"), parameters),
        basis=_choice(BASES, _first_basis(data["basis"]), parameters),
        solver=_choice(SOLVERS, data["solver"], parameters),
        start=_start(data["solver"]),
        folder=document.folder,
        eigen=read_eigen(data, problem.type, parameters),
        lines=read_lines(data.get("lines"), parameters),
    )


def _problem(data: dict[str, Any], parameters: Mapping[str, float]) -> ProblemSection | OdeSection:
    if is_ode(data.get("problem")):
        return validate(OdeSection, data["problem"], ("problem",), parameters)
    if isinstance(data.get("problem"), dict) and "equations" in data["problem"]:
        raise InputError("a problem with equations needs type: ode; write that", "problem.type")
    return validate(ProblemSection, data.get("problem"), ("problem",), parameters)


def _time(data: dict[str, Any], parameters: Mapping[str, float]) -> TimeSection:
    section = data.get("time")
    is_open = isinstance(section, dict) and section.get("scheme") is None
    if is_open and data.get("accuracy") is not None:
        section = data["time"] | {"scheme": "sdirk"}
    return validate(TimeSection, section, ("time",), parameters)


def _raises_degree(basis: dict[str, Any]) -> bool:
    is_lagrange = BASES.get(basis[BASES.selector]).name == "lagrange"
    return is_lagrange and str(basis.get("degree")).lower() == "auto"


def _first_basis(basis: dict[str, Any]) -> dict[str, Any]:
    """`lagrange:auto` starts with the default degree."""
    if _raises_degree(basis):
        return {option: value for option, value in basis.items() if option != "degree"}
    return basis


def _adapts_unasked(data: dict[str, Any]) -> bool:
    """Whether this is an ode problem with no mesh."""
    mesh = data.get("mesh") or {}
    has_no_mesh = isinstance(mesh, dict) and all(value is None for value in mesh.values())
    return is_ode(data.get("problem")) and has_no_mesh


def _norm(data: dict[str, Any]) -> Any:
    """As written. For an ode problem auto is max, since no integral would notice a thin layer."""
    is_auto = folded(data.get("norm") or "auto") == "auto"
    return "max" if is_auto and is_ode(data.get("problem")) else data.get("norm")


def _accuracy(data: dict[str, Any], parameters: Mapping[str, float]) -> AccuracyKeys | None:
    given = {name: data.get(name) for name in AccuracyKeys.model_fields if name in KEYS}
    given["raises_degree"] = _raises_degree(data["basis"])
    given["norm"] = _norm(data)
    if given["accuracy"] is None and _adapts_unasked(data):
        given["accuracy"] = DEFAULT_ACCURACY
    keys = validate(AccuracyKeys, given, (), parameters)
    if keys.accuracy is not None:
        return keys
    if keys.raises_degree:
        message = "auto chooses the degree for an accuracy; add accuracy: 1e-6, or give a degree"
        raise Unsuitable(message, "basis.degree")
    return None


def _nonlinear(
    data: dict[str, Any], parameters: Mapping[str, float], is_transient: bool
) -> NonlinearSection:
    section = validate(NonlinearSection, data.get("nonlinear"), ("nonlinear",), parameters)
    if is_transient and section.guess is not None:
        message = "each time step starts from the one before; remove this, and give problem.initial"
        raise InputError(message, "nonlinear.guess")
    if section.continuation is None:
        return section
    if is_transient:
        message = "continuation follows steady solutions; remove it, or use type: bvp"
        raise InputError(message, "nonlinear.continuation")
    name = section.continuation.parameter
    if name not in parameters:
        fix = suggest(name, parameters) if parameters else "define it under parameters"
        message = f'there is no parameter "{shorten(name)}"; {fix}'
        raise InputError(message, "nonlinear.continuation.parameter")
    if section.method != "newton":
        raise Unsuitable("continuation needs the Jacobian; use newton", "nonlinear.method")
    return section


def _outputs(data: dict[str, Any], parameters: Mapping[str, float]) -> Outputs:
    given = {name: data.get(name) for name in Outputs.model_fields}
    return validate(Outputs, given | {"norm": _norm(data)}, (), parameters)


def read_parameters(data: Any) -> dict[str, float]:
    if not isinstance(data, dict | None):
        raise InputError("expected a mapping such as {V: 100}", "parameters")
    given: dict[str, Any] = data or {}
    for name in given:
        if not is_name(name):
            message = (
                "a formula could not name this; use letters, digits and _, starting with a letter"
            )
            raise InputError(message, ("parameters", name))
    # A parameter may use the constant or function that it hides, as in gamma: gamma(1/3).
    needs = {name: names_in(value) & given.keys() - {name} for name, value in given.items()}
    values: dict[str, float] = {}
    try:
        for name in TopologicalSorter(needs).static_order():
            values[name] = real(given[name], {other: values[other] for other in needs[name]})
    except CycleError as error:
        circle = error.args[1]
        message = f"the parameters form a circle ({' -> '.join(circle)}); give one of them a number"
        raise InputError(message, ("parameters", circle[0])) from None
    except ValueError as error:
        raise InputError(str(error), ("parameters", name)) from None
    return {name: values[name] for name in given}


def names_in(value: Any) -> set[str]:
    return set(tokens(value[:MAX_LENGTH])) if isinstance(value, str) else set()


def _common_keys(registry: Registry[Any], choice: type[Section]) -> list[str]:
    """Those that any choice takes and none sees, unless a plugin has an option of that name."""
    names = (LABEL, START) if registry is SOLVERS else (LABEL,)
    return [name for name in names if name not in choice.model_fields]


def _start(solver: dict[str, Any]) -> float | str | None:
    is_common = START in _common_keys(SOLVERS, SOLVERS.get(solver[SOLVERS.selector]))
    return read_start(solver.get(START)) if is_common else None


def _choice(registry: Registry[Any], data: dict[str, Any], parameters: Mapping[str, float]) -> Any:
    options = dict(data)
    choice = registry.get(options.pop(registry.selector))
    registry.label_in(options)  # which checks it
    for name in _common_keys(registry, choice):
        options.pop(name, None)
    for option in options:
        if option not in choice.model_fields and registry.knows_option(option):
            own = ", ".join(choice.model_fields) or "none"
            message = f"{choice.name} has no such option (it has: {own}); remove it"
            raise ForeignOption(message, (registry.section, option))
    try:
        return validate(choice, options, (registry.section,), parameters)
    except InputError as error:
        option = str(error.key[-1])
        if registry is BASES and _is_out_of_range(choice, option, options.get(option), parameters):
            message = f"{choice.name} has no such {option}: {error.message}"
            raise ForeignOption(message, error.key) from None
        raise


def _is_out_of_range(
    choice: type[Section], option: str, refused: Any, parameters: Mapping[str, float]
) -> bool:
    """Whether the refused value is a whole number, and the option takes whole numbers."""
    if option not in choice.model_fields or choice.model_fields[option].annotation is not int:
        return False
    try:
        return real(refused, parameters).is_integer()
    except ValueError:
        return False


def with_defaults(document: Document) -> dict[str, Any]:
    """The config with every default filled in, such that it runs again as it is.

    Formulas of parameters stay formulas, since a study may vary them. A section that only the
    cases of a study complete stays as written.
    """
    data = document.data
    parameters: dict[str, float] = {}
    with suppress(InputError):
        parameters = read_parameters(data.get("parameters"))

    def dump(model: type[Section], name: str) -> dict[str, Any]:
        return plain(validate(model, data.get(name), (name,), parameters))

    def choice(registry: Registry[Any]) -> dict[str, Any]:
        chosen = _choice(registry, data[registry.section], parameters)
        given = data[registry.section]
        names = _common_keys(registry, type(chosen))
        common = {name: given[name] for name in names if given.get(name) is not None}
        return {registry.selector: chosen.name, **plain(chosen), **common}

    makers: dict[str, Callable[[], Any]] = {
        "parameters": lambda: dict(parameters) or data.get("parameters") or {},
        "problem": lambda: plain(_problem(data, parameters)),
        "mesh": lambda: _with_grading_as_written(dump(MeshSection, "mesh"), data),
        "basis": lambda: choice(BASES),
        "solver": lambda: choice(SOLVERS),
        "time": lambda: _filled_time(data, parameters),
        "stabilisation": lambda: _outputs(data, parameters).stabilisation,
        "norm": lambda: _outputs(data, parameters).norm,
        "probes": lambda: data.get("probes") or [],
    }
    if data.get("nonlinear") is not None:
        makers["nonlinear"] = lambda: dump(NonlinearSection, "nonlinear")
    if data.get("eigen") is not None:
        makers["eigen"] = lambda: dump(EigenSection, "eigen")
    filled = {name: data.get(name) for name in KEYS}
    for name, make in makers.items():
        with suppress(InputError):
            filled[name] = _keep_formulas(make(), data.get(name), set(parameters))
    _fill_mesh(filled, document.folder)
    if _adapts_unasked(data):
        filled["mesh"] = None  # or else the default accuracy would no longer apply
    return {name: value for name, value in filled.items() if value is not None}


def _with_grading_as_written(mesh: dict[str, Any], data: dict[str, Any]) -> dict[str, Any]:
    """It has several forms, and the keys that a study varies are those of the written one."""
    return mesh | {"grading": data["mesh"]["grading"]} if "grading" in mesh else mesh


def _filled_time(data: dict[str, Any], parameters: Mapping[str, float]) -> dict[str, Any]:
    """The default scheme depends on `accuracy`, so it stays open if a study varies that."""
    filled = plain(_time(data, parameters))
    cases = data["cases"] if isinstance(data.get("cases"), list) else []
    varying = [each for each in (data.get("compare"), *cases) if isinstance(each, dict)]
    if any("accuracy" in each for each in varying) and data["time"].get("scheme") is None:
        del filled["scheme"]
    return filled


def plain(section: Section) -> dict[str, Any]:
    return section.model_dump(by_alias=True, exclude_none=True, warnings=False)


def _fill_mesh(filled: dict[str, Any], folder: Path) -> None:
    mesh, problem = filled["mesh"], filled["problem"]
    domain = problem.get("domain") if isinstance(problem, dict) else None
    if not (isinstance(mesh, dict) and isinstance(domain, dict)):
        return
    if isinstance(domain.get("file"), str):
        filled["problem"] = {
            **problem,
            "domain": {**domain, "file": str((folder / domain["file"]).absolute())},
        }
    elif not mesh.keys() & {"cells", "size", "nodes"}:
        filled["mesh"] = {"cells": DEFAULT_CELLS, **mesh}
    if isinstance(mesh.get("cells"), list) and len(mesh["cells"]) == 1:
        filled["mesh"] = {**mesh, "cells": mesh["cells"][0]}


def _keep_formulas(value: Any, written: Any, parameters: set[str]) -> Any:
    if isinstance(value, dict) and isinstance(written, dict):
        return {
            name: _keep_formulas(part, written.get(name), parameters)
            for name, part in value.items()
        }
    if isinstance(value, list) and isinstance(written, list) and len(value) == len(written):
        return [_keep_formulas(*pair, parameters) for pair in zip(value, written, strict=True)]
    return (
        written
        if isinstance(value, int | float | list) and names_in(written) & parameters
        else value
    )
