"""The lowest eigenvalues of a bilinear square whose diffusion does not separate."""

from collections.abc import Iterator
from functools import cache

from benchmarks.measure import Row, Scale, Work, agreement, call, fastest, grid_text, solved

_COUNT = 20
_SAME_EIGENVALUES = 1e-6  # the two sides' quadrature rules differ


def eigenvalues(scale: Scale) -> Iterator[Row]:
    from benchmarks.peers import membrane, with_skfem

    cells = scale.pick(501, 40)
    problem = {
        "type": "eigen",
        "domain": {"x": [0, 1], "y": [0, 1]},
        "diffusion": membrane.DIFFUSION,
        "boundary": {"default": 0},
    }
    config = {"problem": problem, "eigen": {"count": _COUNT}, "mesh": {"cells": cells}}
    square_mesh = cache(with_skfem.square_mesh)  # outside the peer's own clock

    def peer(ordering: str, cells: int) -> Work:
        return call(membrane.lowest, square_mesh(cells), _COUNT, ordering)

    ordering = fastest({name: peer(name, cells // 2) for name in membrane.ORDERINGS})
    ours, run = scale.best(call(solved, config))
    theirs, values = scale.best(peer(ordering, cells))
    yield Row(
        f"The {_COUNT} lowest eigenvalues, bilinear, {grid_text(cells)}",
        f"diffusion {membrane.DIFFUSION}; warm; whole call; fem also checks that none is missed",
        f"scikit-fem, shift-invert eigsh with SuperLU and {ordering}",
        ours,
        theirs,
        target=2,
        agreement=agreement(run.eigenvalues, values, _SAME_EIGENVALUES),
        is_headline=True,
    )
