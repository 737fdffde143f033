"""Writes the .msh files of this folder, and volumes.json with their sizes as Gmsh integrates them.

Each is a quarter of the ring 1 < r < 2, which is 1 high in 3D. A name gives the cells and their
order, with an s for serendipity. Run this with a Python that has the `gmsh` package (4.15.2).
"""

import json
from pathlib import Path

import gmsh
import numpy as np

FOLDER = Path(__file__).parent
NAMES = {
    "triangles": ["2", "3s"],
    "quadrilaterals": ["1", "2s", "3s"],
    "mixed": ["1", "2", "3"],
    "tetrahedra": ["2", "3", "3s"],
    "hexahedra": ["1", "2", "2s", "3", "3s"],
}
model, occ = gmsh.model, gmsh.model.occ


def write(cells, order):
    gmsh.clear()
    dimension = 3 if cells.endswith("hedra") else 2
    a, b, c, d, centre = (occ.addPoint(*p, 0) for p in ((1, 0), (2, 0), (0, 2), (0, 1), (0, 0)))
    outer, inner = occ.addCircleArc(b, centre, c), occ.addCircleArc(d, centre, a)
    loop = occ.addCurveLoop([occ.addLine(a, b), outer, occ.addLine(c, d), inner])
    surface = occ.addPlaneSurface([loop])
    if dimension == 3:
        occ.extrude([(2, surface)], 0, 0, 1, *(([1], [], True) if cells == "hexahedra" else ()))
    occ.synchronize()
    for _, tag in model.getEntities(dimension - 1):
        if model.getType(dimension - 1, tag) not in ("Line", "Plane"):
            is_outer = model.getBoundingBox(dimension - 1, tag)[3] > 1.5
            model.addPhysicalGroup(dimension - 1, [tag], name="outer" if is_outer else "inner")
    model.addPhysicalGroup(dimension, [1], name="ring")
    options = {
        "MeshSizeMin": 1 if dimension == 3 else 0.7,
        "MeshSizeMax": 1 if dimension == 3 else 0.7,
        "MinimumCirclePoints": 3,
        "RecombineAll": not cells.startswith("t"),
        "RecombinationAlgorithm": 0 if cells == "mixed" else 3,
        "ElementOrder": int(order[0]),
        "SecondOrderIncomplete": order.endswith("s"),
        "Binary": dimension == 3,
    }
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    model.mesh.generate(dimension)
    gmsh.write(str(FOLDER / f"{cells}-{order}.msh"))
    volume = 0.0
    for kind in model.mesh.getElementTypes(dimension):
        points, weights = model.mesh.getIntegrationPoints(kind, "CompositeGauss10")
        determinants = model.mesh.getJacobians(kind, points)[1].reshape(-1, len(weights))
        volume += float(np.abs(determinants @ weights).sum())
    return volume


if __name__ == "__main__":
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    volumes = {f"{cells}-{order}": write(cells, order) for cells in NAMES for order in NAMES[cells]}
    (FOLDER / "volumes.json").write_text(json.dumps(volumes, indent=1) + "\n")
