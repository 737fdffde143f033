"""The keys of the config, declared once, for validation, `fem schema` and the reference."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema, model_validator

from fem_cli.config.domain import DomainSection, Rising
from fem_cli.config.grading import GRADING_FORMS, Grading
from fem_cli.config.values import (
    LISTED,
    SCALAR,
    SCALARS,
    AutoFlag,
    Count,
    Flag,
    Formula,
    KeyFault,
    Positive,
    Real,
    Section,
    Text,
    folded,
    formula_text,
    one_of,
    whole_from,
)

_MOST_SWEEPS = 1_000_000  # the default of solver.max_iterations
_MOST_MOMENTS = 12  # that one figure can show
AXES = ("x", "y", "z")
NORMS = ("nodal", "max", "l2", "h1", "probes", "flux", "eigenvalues")
TYPES = ("laplace", "poisson", "helmholtz", "bvp", "heat")
EIGEN_KEYS = ("reaction", "capacity")  # beside the diffusion
COORDINATES = ("cartesian", "cylindrical", "spherical")
FIRST_TYPE_WITH = {
    "source": 1,
    "point_sources": 1,
    "reaction": 2,
    "convection": 3,
    "capacity": 4,
    "initial": 4,
}


def _coefficient(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: formula_text(part) for name, part in value.items()}
    return formula_text(value)


def _tensor(value: Any, depth: int = 0) -> Any:
    """A scalar, a list, or a list of lists; or any of these for each group of cells."""
    if isinstance(value, dict) and depth == 0:
        return {name: _tensor(part, 1) for name, part in value.items()}
    if isinstance(value, list) and depth < 3:
        return [_tensor(part, max(depth, 1) + 1) for part in value]
    return formula_text(value)


Coefficient = Annotated[
    float | str | dict[str, float | str],
    PlainValidator(_coefficient),
    WithJsonSchema({"type": ["number", "string", "object"]}),
]
TensorCoefficient = Annotated[
    Any, PlainValidator(_tensor), WithJsonSchema({"type": ["number", "string", "array", "object"]})
]


class Robin(Section):
    a: Coefficient = Field(description="diffusion * du/dn + a u = g")
    g: Coefficient = Field(0, description="the right-hand side, or auto")


class Mixed(Section):
    alpha: Formula = Field(description="alpha u + beta du/dx = gamma")
    beta: Formula = Field(description="the factor of du/dx")
    gamma: Formula = Field(0, description="the right-hand side, or auto")


class ConditionSection(Section):
    dirichlet: Formula | None = Field(None, description="u = g")
    neumann: Coefficient | None = Field(
        None, description="diffusion * du/dn = g, with n the outward normal"
    )
    robin: Robin | None = Field(None, description="{a, g}: diffusion * du/dn + a u = g")
    mixed: Mixed | None = Field(
        None, description="1D only, {alpha, beta, gamma}: alpha u + beta u' = gamma"
    )

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if len(self.model_fields_set) != 1:
            raise ValueError("give a value, or exactly one of dirichlet, neumann, robin and mixed")
        return self


def _condition(value: Any) -> Any:
    if isinstance(value, str) and folded(value) in ("neumann", "insulated", "dirichlet"):
        raise ValueError("a condition needs its value: write {neumann: 0} or {dirichlet: 0}")
    if value is None:
        raise ValueError(
            "the condition is empty; give a value, or {neumann: 0} for an insulated side"
        )
    return value if isinstance(value, dict) else {"dirichlet": formula_text(value)}


class PointSourceSection(Section):
    at: Annotated[list[Real], LISTED, SCALARS] = Field(description="the point")
    strength: Formula = Field(description="what it gives in all; may depend on t")


class EquationSection(Section):
    """The keys of a scalar problem, which are also those of each field of a system."""

    boundary: dict[
        str,
        Annotated[
            ConditionSection,
            BeforeValidator(_condition, json_schema_input_type=ConditionSection | float | str),
        ],
    ] = Field(
        default_factory=dict,
        description="a condition for each boundary name; default covers the rest",
    )
    diffusion: TensorCoefficient = Field(
        1, description="positive, or a tensor: [kx, ky] or [[kxx, kxy], [kxy, kyy]]"
    )
    source: Coefficient | None = Field(None, description="from poisson on; default 0; may be auto")
    point_sources: Annotated[list[PointSourceSection], LISTED] | None = Field(
        None, description="from poisson on; [{at, strength}, ...]: Dirac sources"
    )
    reaction: Coefficient | None = Field(
        None, description="from helmholtz on; default 0; either sign"
    )
    convection: Annotated[list[Coefficient], LISTED, SCALARS] | None = Field(
        None, description="from bvp on; one formula per axis; default 0"
    )
    capacity: Coefficient | None = Field(None, description="heat and eigen; positive; default 1")
    initial: Coefficient | None = Field(None, description="heat only; u at time 0; may be auto")
    exact: Coefficient | None = Field(
        None, description="the true solution, for errors and for auto"
    )

    def completed(self, kind: str, above: tuple[str, ...] = ()) -> Self:
        """With the defaults of that type of problem. Refuses a key that the type lacks."""
        if kind == "eigen":
            return self._completed_eigenproblem()
        rank = TYPES.index(kind)
        for name, first in FIRST_TYPE_WITH.items():
            if getattr(self, name) is not None and rank < first:
                message = f"a {kind} problem has no {name}; use type: {TYPES[first]}"
                raise KeyFault(name, message, above)
        if kind == "heat" and self.initial is None and self.exact is None:
            message = "a heat problem needs u at time 0; add it, such as initial: 0"
            raise KeyFault("initial", message, above)
        defaults = {"source": 0, "reaction": 0, "capacity": 1, "initial": "auto"}
        missing = {
            name: value
            for name, value in defaults.items()
            if getattr(self, name) is None and rank >= FIRST_TYPE_WITH[name]
        }
        return self.model_copy(update=missing)

    def _completed_eigenproblem(self) -> Self:
        if self.exact is not None:
            raise KeyFault("exact", "an eigenproblem has exact eigenvalues; give eigen.exact")
        for name, first in FIRST_TYPE_WITH.items():
            if name not in EIGEN_KEYS and getattr(self, name) not in (None, 0, [], [0]):
                fix = f"remove it, or use type: {TYPES[first]}"
                raise KeyFault(name, f"an eigenproblem has no {name}; {fix}")
        defaults = {"reaction": 0, "capacity": 1}
        missing = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return self.model_copy(update=missing)


ProblemType = Literal["laplace", "poisson", "helmholtz", "bvp", "heat", "eigen"]


class _SharedKeys(Section):
    type: Annotated[ProblemType, one_of(*get_args(ProblemType), "ode")] = Field(
        description=(
            "laplace, poisson, helmholtz, bvp, heat (each adds keys to the last) or eigen; "
            "ode has keys of its own"
        )
    )
    domain: DomainSection = Field(description="a box, a polygon, a disc or a Gmsh file")
    coordinates: Annotated[
        Literal["cartesian", "cylindrical", "spherical"], one_of(*COORDINATES)
    ] = Field("cartesian", description="cartesian, cylindrical (r, or r and z) or spherical (r)")
    periodic: Annotated[list[Text], LISTED, SCALARS] | None = Field(
        None, description="the axes of a box whose two sides are joined, such as [x]"
    )


class ProblemSection(EquationSection, _SharedKeys):
    fields: dict[str, EquationSection] | None = Field(
        None, description="for a system: each field's name, with the keys from boundary to exact"
    )

    @property
    def equations(self) -> Mapping[str, EquationSection]:
        """Each field's keys by its name. A scalar problem's field is u."""
        return self.fields or {"u": self}

    @model_validator(mode="after")
    def _axes_of_the_coordinates(self) -> Self:
        if self.coordinates == "cartesian" and self.domain.r:
            message = "a domain with r needs coordinates: cylindrical or spherical; add that"
            raise KeyFault("domain", message)
        if self.coordinates != "cartesian" and self.domain.x:
            axes = "r" if self.coordinates == "spherical" else "r, or r and z"
            message = f"in {self.coordinates} coordinates a box has {axes}; write {{r: [a, b]}}"
            raise KeyFault("domain", message)
        return self

    @model_validator(mode="after")
    def _keys_of_the_type(self) -> Self:
        if self.fields is None:
            return self.completed(self.type)
        if self.type == "eigen":
            raise KeyFault("fields", "an eigenproblem has one field; move its keys up to problem")
        if not self.fields:
            raise KeyFault("fields", "name at least one field, such as {u: {source: 1}}")
        for name in EquationSection.model_fields:
            if name in self.model_fields_set:
                raise KeyFault(name, "with fields, each field has its own; move it there")
        fields = {
            name: section.completed(self.type, ("fields", name))
            for name, section in self.fields.items()
        }
        return self.model_copy(update={"fields": fields, "diffusion": None, "boundary": None})


class Nodes(Section):
    x: Rising | None = None
    y: Rising | None = None
    z: Rising | None = None
    r: Rising | None = None


class MeshSection(Section):
    """How finely to cut the domain."""

    cells: Annotated[list[Count], LISTED, SCALARS] | None = Field(
        None,
        description="a count, or one per axis; default 16; on a polygon, across its longer extent",
    )
    nodes: Nodes | None = Field(None, description="{x: [...]}: uneven nodes; other axes take cells")
    grading: Annotated[Grading, GRADING_FORMS] | None = Field(
        None,
        description=(
            "crowd a box's cells: a ratio, a formula in s, {ratio or formula, towards}, "
            "or one of these for each axis"
        ),
    )
    size: Positive | None = Field(None, description="the longest edge, instead of cells")
    shape: Annotated[Literal["box", "triangle"], one_of("box", "triangle")] = Field(
        "box", description="triangle cuts a box into triangles or tetrahedra"
    )
    refine: Annotated[int, whole_from(0, 40), SCALAR] = Field(
        0, description="halve the mesh this many times"
    )

    @property
    def is_uneven(self) -> bool:
        """Whether the user has asked for cells of different sizes."""
        return bool(self.nodes or self.grading)

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.size and (self.cells or self.nodes):
            raise KeyFault("size", "give size or cells (or nodes), not both")
        if self.size and self.grading:
            raise KeyFault("size", "graded cells have no one size; give cells")
        if self.cells == []:
            raise KeyFault("cells", "the list is empty; give a count such as 16")
        return self


class Measure(Section):
    """What is found out beside the solution."""

    spectral_radius: Flag = Field(
        default=True, description="find the radius of a stationary method"
    )
    condition_number: Flag = Field(default=False, description="find the 2-norm condition number")
    spectrum: Flag = Field(
        default=False, description="find all eigenvalues of a stationary method's iteration matrix"
    )
    sweeps: Annotated[list[Annotated[int, whole_from(0, _MOST_SWEEPS)]], LISTED, SCALARS] | None = (
        Field(
            default=None,
            max_length=_MOST_MOMENTS,
            description="when to keep the algebraic error; with start or spectrum, [1, 3, 10]",
        )
    )
    error_estimate: AutoFlag = Field(
        default="auto", description="estimate the errors; auto: without exact, on small problems"
    )


Stabilisation = Literal["none", "supg", "upwind"]


class Outputs(Section):
    """The top-level keys that are no sections."""

    stabilisation: Annotated[Stabilisation, one_of(*get_args(Stabilisation))] = "none"
    probes: Annotated[list[Annotated[list[Real], LISTED]], LISTED] = Field(default_factory=list)
    norm: Annotated[str, one_of("auto", *NORMS)] = "auto"
