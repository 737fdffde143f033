"""Quadrature rules on the reference cells: points as columns, and weights that sum to 1."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import permutations

import basix
import numpy as np

from fem_cli.arrays import Array
from fem_cli.geometry.cell_types import TETRAHEDRON, TRIANGLE, CellType
from fem_cli.geometry.lagrange import basix_cell

_FINEST_ON_TETRAHEDRA = 15  # of Xiao and Gimbutas
_KEAST = (1 + math.sqrt(5 / 14)) / 4
# Symmetric rules by degree: a point's weight and barycentric coordinates stand for all their
# permutations. From Dunavant, Int. J. Numer. Methods Eng. 21 (1985), 1129-1148, and Keast, Comput.
# Methods Appl. Mech. Eng. 55 (1986), 339-348.
_ORBITS: dict[tuple[CellType, int], Sequence[tuple[float, ...]]] = {
    (TRIANGLE, 10): [
        (0.090817990382754, 1 / 3, 1 / 3, 1 / 3),
        (0.036725957756467, 0.028844733232685, 0.485577633383657, 0.485577633383657),
        (0.045321059435528, 0.781036849029926, 0.109481575485037, 0.109481575485037),
        (0.072757916845420, 0.141707219414880, 0.307939838764121, 0.550352941820999),
        (0.028327242531057, 0.025003534762686, 0.246672560639903, 0.728323904597411),
        (0.009421666963733, 0.009540815400299, 0.066803251012200, 0.923655933587501),
    ],
    (TRIANGLE, 12): [
        (0.025731066440455, 0.023565220452390, 0.488217389773805, 0.488217389773805),
        (0.043692544538038, 0.120551215411079, 0.439724392294460, 0.439724392294460),
        (0.062858224217885, 0.457579229975768, 0.271210385012116, 0.271210385012116),
        (0.034796112930709, 0.744847708916828, 0.127576145541586, 0.127576145541586),
        (0.006166261051559, 0.957365299093579, 0.021317350453210, 0.021317350453210),
        (0.040371557766381, 0.115343494534698, 0.275713269685514, 0.608943235779788),
        (0.022356773202303, 0.022838332222257, 0.281325580989940, 0.695836086787803),
        (0.017316231108659, 0.025734050548330, 0.116251915907597, 0.858014033544073),
    ],
    (TETRAHEDRON, 4): [
        (-148 / 1875, 1 / 4, 1 / 4, 1 / 4, 1 / 4),
        (343 / 7500, 11 / 14, 1 / 14, 1 / 14, 1 / 14),
        (56 / 375, _KEAST, _KEAST, 1 / 2 - _KEAST, 1 / 2 - _KEAST),
    ],
}


@cache
def quadrature(cell_type: CellType, degree: int) -> tuple[Array, Array]:
    """A rule that is exact for that degree, which on a cube holds along each axis.

    Its points are inside the cell and its weights positive. On tetrahedra that takes the rules of
    Xiao and Gimbutas, Comput. Math. Appl. 59 (2010), 663-676.
    """
    is_tabulated = cell_type is TETRAHEDRON and 0 < degree <= _FINEST_ON_TETRAHEDRA
    kinds = basix.QuadratureType
    return _from_basix(cell_type, degree, kinds.xiao_gimbutas if is_tabulated else kinds.default)


def _from_basix(
    cell_type: CellType, degree: int, kind: basix.QuadratureType
) -> tuple[Array, Array]:
    points, weights = map(np.asarray, basix.make_quadrature(basix_cell(cell_type), degree, kind))
    return points.T, weights / weights.sum()


@cache
def classical_quadrature(cell_type: CellType, degree: int) -> tuple[Array, Array]:
    """Dunavant's or Keast's rule, on which the stored results of low degrees depend.

    On tetrahedra, from degree 6, it is exact only for one degree less. That of degree 6 has points
    on the faces.
    """
    if (cell_type, degree) not in _ORBITS:
        is_one_short = cell_type is TETRAHEDRON and degree >= 6
        return _from_basix(
            cell_type, degree - 1 if is_one_short else degree, basix.QuadratureType.default
        )
    rows = np.array(
        [
            (weight, *point[1:])
            for weight, *barycentric in _ORBITS[cell_type, degree]
            for point in sorted(set(permutations(barycentric)))
        ]
    )
    return rows[:, 1:].T, rows[:, 0] / rows[:, 0].sum()
