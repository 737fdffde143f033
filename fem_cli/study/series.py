"""Which runs form a refinement series, so that orders can be taken between them."""

from typing import Any

from fem_cli.formula.parse import tokens
from fem_cli.geometry.box import Box
from fem_cli.geometry.region import Region
from fem_cli.geometry.similarity import Grading, Shape
from fem_cli.study.case import Case
from fem_cli.study.task import digest


class SeriesKeys:
    """Gives the runs of one study their series.

    Lists of nodes and mesh files can only be judged in pairs, so this remembers those it has met.
    """

    def __init__(self) -> None:
        self._families: dict[str, list[Grading | Shape]] = {}  # by the digest of the first member
        self._family_of: dict[str, str | None] = {}  # by the digest of a mesh

    def key(self, case: Case, identity: dict[str, Any]) -> str:
        """The same for runs that differ only in the size of their cells and time steps.

        `identity` holds the run's settings as plain data, by section.
        """
        if case.target:  # its mesh is only the start, so it has no coarser neighbour
            return digest(identity, case.task.mesh_file, case.task.varied.get("config"))
        problem = identity["problem"]
        problem = problem | {"domain": _without(problem["domain"], "file")}
        grading = identity["mesh"].get("grading")
        formulas = [problem, identity["basis"], grading]
        apart_from_size = identity | {
            "problem": problem,
            "mesh": [case.settings.mesh.shape, _proportions(case), self._family(case), grading],
            "time": _without(identity["time"], "step", "steps"),
            "parameters": {
                name: value
                for name, value in identity["parameters"].items()
                if uses_parameter(formulas, name)
            },
        }
        return digest(apart_from_size, case.task.varied.get("config"))

    def _family(self, case: Case) -> str | None:
        """The same for nodes of one grading and for files of one shape. None for other meshes."""
        nodes = [getattr(case.settings.mesh.nodes, axis, None) for axis in case.problem.axis_names]
        name = digest(nodes, case.task.mesh_file)
        if name not in self._family_of:
            if mesh := case.problem.domain.mesh:
                self._family_of[name] = self._join(Shape(mesh), name)
            else:
                grading = Grading(nodes)
                self._family_of[name] = None if grading.is_even else self._join(grading, name)
        return self._family_of[name]

    def _join(self, mesh: Grading | Shape, name: str) -> str:
        """Add the mesh to the first family whose members all resemble it, or found a new one."""
        for family, members in self._families.items():
            if all(mesh.resembles(member) for member in members):
                members.append(mesh)
                return family
        self._families[name] = [mesh]
        return name


def _without(section: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in section.items() if key not in keys}


def _proportions(case: Case) -> list[float] | None:
    """Of the cell counts along the axes, which refinement must keep. None if they are equal."""
    mesh, domain = case.settings.mesh, case.problem.domain
    box = domain.box if isinstance(domain, Region) else domain
    counts = box.cell_counts(mesh) if mesh.nodes and isinstance(box, Box) else mesh.cells or []
    if len(set(counts)) <= 1:
        return None
    return [round(count / counts[0], 9) for count in counts]


def uses_parameter(value: object, name: str) -> bool:
    """Whether any formula in a config, or in a part of one, has the name. Keys do not count."""
    if isinstance(value, str):
        return name in tokens(value)
    if isinstance(value, dict):
        return any(uses_parameter(part, name) for part in value.values())
    if isinstance(value, list | tuple):
        return any(uses_parameter(part, name) for part in value)
    return False
