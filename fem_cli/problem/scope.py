"""What the formulas of one problem may name, and how a config's value becomes a coefficient."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fem_cli.config.sections import AXES
from fem_cli.errors import InputError, Key
from fem_cli.formula import (
    FormulaError,
    Node,
    Table,
    UnknownName,
    call,
    number,
    parse,
    substitute,
    variable,
)
from fem_cli.geometry.coordinates import Coordinates
from fem_cli.geometry.domain import Domain
from fem_cli.geometry.points import group_variable
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.materials import by_material
from fem_cli.problem.unknowns import as_functions, fields_in, unknown_variable, unknowns_in

AUTO = "auto"


def text_of(value: Any) -> str:
    """A config's number, formula, list or mapping of groups, as the printed problem shows it."""
    if isinstance(value, dict):
        places = ("elsewhere" if name == "default" else f"in {name}" for name in value)
        return ", ".join(map("{} {}".format, map(text_of, value.values()), places))
    if isinstance(value, list):
        return f"[{', '.join(map(text_of, value))}]"
    return value if isinstance(value, str) else f"{value:g}"


@dataclass(frozen=True)
class Scope:
    """The variables, parameters and tables that a formula may name."""

    coordinates: Coordinates
    dimension: int
    parameters: Mapping[str, float]
    tables: Mapping[str, Table] = field(default_factory=dict)
    has_time: bool = False
    fields: tuple[str, ...] = ()

    @cached_property
    def field_labels(self) -> dict[str, str]:
        """The users' name for each variable that stands for a field or for a derivative of one."""
        labels = {}
        for name in self.fields:
            for axis, letter in enumerate(self.coordinates.axis_names(self.dimension)):
                labels[unknown_variable(name, (axis,))] = f"{name}_{letter}"
        return labels | {unknown_variable(name): name for name in self.fields}

    @cached_property
    def labels(self) -> dict[str, str]:
        """The users' name for each variable of a tree."""
        labels = dict(zip(AXES, self.coordinates.axis_names(self.dimension), strict=False))
        return labels | {"t": "t"} if self.has_time else labels

    @cached_property
    def names(self) -> dict[str, Node]:
        names = {label: variable(name) for name, label in self.labels.items()}
        for section, given in (("parameters", self.parameters), ("tables", self.tables)):
            for label in names.keys() & given.keys():
                message = f"{label} is a variable of this problem; rename the {section[:-1]}"
                raise InputError(message, (section, label))
        if not self.coordinates.is_radial:
            x, y = variable("x"), variable("y")
            if self.dimension == 1:
                names["r"] = call("abs", x)
            else:
                names |= {"r": call("hypot", x, y), "theta": call("angle", y, x)}
        names |= {label: variable(name) for name, label in self.field_labels.items()}
        names = {name: node for name, node in names.items() if name not in self.tables}
        return names | {name: number(value) for name, value in self.parameters.items()}

    def tree(self, value: float | str, key: Key) -> Node:
        if not isinstance(value, str):
            return number(value)
        try:
            return parse(value, self.names, self.tables)
        except UnknownName as error:
            raise InputError(self._why_unknown(error.name) or str(error), key) from None
        except FormulaError as error:
            raise InputError(str(error), key) from None

    def _why_unknown(self, name: str) -> str | None:
        """A better message than the parser's, for a variable that other problems have."""
        if name == "t":
            return (
                "t is time, which only the data and coefficients of type: heat have; "
                f"use {self.labels['x']}, or a parameter"
            )
        owner, _, letters = name.rpartition("_")
        if owner in self.fields and set(letters) <= set("xyzrt"):
            known = ", ".join(
                label for label in self.field_labels.values() if label.startswith(owner)
            )
            return f'unknown name "{name}": of {owner} and its derivatives, formulas have {known}'
        if self.coordinates.is_radial and name in ("x", "y", "theta"):
            known = " and ".join(self.coordinates.axis_names(self.dimension))
            return f'unknown name "{name}": in {self.coordinates.name} coordinates, use {known}'
        if name in ("y", "z", "theta"):
            return (
                f'unknown name "{name}": the domain has no such axis; add it under problem.domain'
            )
        return None


class CoefficientReader:
    """Makes the coefficients of one equation. Keys are taken below `section`."""

    def __init__(
        self, scope: Scope, domain: Domain, end: float | None, section: Key = ("problem",)
    ) -> None:
        self.scope, self.domain, self.section = scope, domain, section
        self.scales = dict(zip(AXES, domain.extents.tolist(), strict=False))
        if end:
            self.scales["t"] = end
        self.labels = scope.labels | scope.field_labels

    def read(self, value: Any, key: Key) -> Coefficient:
        """From a number, a formula, or a mapping of cell groups to those."""
        key = (*self.section, *key)
        if value == AUTO:
            message = "auto derives only a source, an initial or a boundary value; give a formula"
            raise InputError(message, key)
        tree = (
            self._by_group(value, key) if isinstance(value, dict) else self.scope.tree(value, key)
        )
        # A field's size is not known here. It serves only to approach a removable 0/0.
        scales = self.scales | dict.fromkeys(unknowns_in(tree), 1.0)
        return Coefficient(tree, key, text_of(value), scales, labels=self.labels)

    def refuse_fields(self, coefficient: Coefficient, what: str, fix: str = "remove it") -> None:
        if coefficient.unknowns:
            name = self.labels[coefficient.unknowns[0]]
            message = f"{what} cannot depend on the solution, but this uses {name}; {fix}"
            raise InputError(message, coefficient.key)

    def read_or_derive(
        self, value: Any, key: Key, exact: Coefficient | None, derive: Callable[[Coefficient], Node]
    ) -> Coefficient:
        """The same for a key that may be `auto`, which `derive` then makes from `exact`."""
        if value != AUTO:
            return self.read(value, key)
        key = (*self.section, *key)
        if exact is None:
            where = ".".join(map(str, self.section))
            message = (
                f"auto derives this from the true solution; add {where}.exact, or give a value"
            )
            raise InputError(message, key)
        labels = self.labels
        return Coefficient(derive(exact), key, AUTO, self.scales, labels=labels, is_derived=True)

    def _by_group(self, values: dict[str, Any], key: Key) -> Node:
        mesh = self.domain.mesh
        if mesh is None and not self.domain.materials:
            message = "values by group need a Gmsh file or problem.domain.materials"
            raise InputError(f'{message}; add those, or write "if(x < 0.5, 1, 100)"', key)
        trees = {name: self.scope.tree(part, (*key, name)) for name, part in values.items()}
        if mesh is None:
            return by_material(self.domain, trees, key)
        default = None
        covered = np.zeros(mesh.cell_count, dtype=int)
        for name in list(trees):
            if name in mesh.groups:
                covered += mesh.groups[name]
            elif name.lower() == "default":
                default = trees.pop(name)
            else:
                known = f"the mesh has: {', '.join(mesh.groups) or 'none'}"
                advice = self.domain.no_groups_advice or known
                raise InputError(f"unknown group; {advice}", (*key, name))
        if covered.max() > 1:
            raise InputError("some cells are in two of these groups; name only one of them", key)
        if default is None and not covered.all():
            others = ", ".join(name for name in mesh.groups if name not in trees) or "no group"
            raise InputError(f"the cells in {others} have no value; add default", key)
        tree = default or number(0)
        if tree.equals(0) and all(part.equals(0) for part in trees.values()):
            return tree
        for name, part in trees.items():
            tree = call("if", variable(group_variable(name)), part, tree)
        return tree


def with_exact_fields(
    tree: Node, exact: Mapping[str, Coefficient | None], reader: CoefficientReader, key: Key
) -> Node:
    """For `auto` under `key`: the tree with each field replaced by its true solution."""
    trees = {}
    for name in sorted(fields_in([tree])):
        solution = exact[name]
        if solution is None:
            message = f"auto needs the true solution of {name} too; add it, or give a value"
            raise InputError(message, (*reader.section, *key))
        trees[name] = solution.tree
    return substitute(tree, as_functions(trees, reader.domain.dimension))
