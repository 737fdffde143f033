"""Infinite elements: the L-shaped membrane, and the cost of a source or a reaction."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

from benchmarks.measure import Row, Scale, agreement, call, fastest, phases, solved
from benchmarks.peers import l_membrane
from benchmarks.peers.l_shape import VERTICES

_MEMBRANE = 9.6397238440219  # Trefethen and Betcke, Computed eigenmodes of planar regions (2006)
_DEGREES = range(2, 11)
_PEER_DEGREES = range(3, 14)
_PEER_SIZES = (2.0, 0.5)  # of the cells before they are graded; 2 gives the fewest there can be
_PEER_GRADINGS = (0.17, 0.25)
_MOST_LAYERS = 12
_CORES = {"one core": False, "all cores": True}  # on small meshes either may win

_TERMS: dict[str, dict[str, Any]] = {
    "a source": {"source": "exp(x)*y"},
    "a source and a reaction": {"source": "exp(x)*y", "reaction": 1},
    "a source and a variable reaction": {"source": "exp(x)*y", "reaction": "10*exp(x*y)"},
}


def corners(scale: Scale) -> Iterator[Row]:
    yield from _membrane_rows(scale, scale.pick(10, 4))
    for name in _TERMS:
        yield _cost_row(scale, name, degree=3, refine=scale.pick(3, 1))
    yield _cost_row(scale, "a source and a reaction", degree=1, refine=scale.pick(5, 2))
    yield _cost_row(scale, "a source and a reaction", degree=6, refine=scale.pick(2, 0))


def _membrane_rows(scale: Scale, digits: int) -> Iterator[Row]:
    def is_accurate(eigenvalue: float) -> bool:
        return abs(eigenvalue / _MEMBRANE - 1) <= 10.0**-digits

    problem = {"type": "eigen", "domain": {"polygon": VERTICES}, "boundary": {"default": 0}}
    base = {"problem": problem, "eigen": {"count": 1}, "mesh": {"size": 1}}
    configs = (base | {"basis": f"infinite:{degree}"} for degree in _DEGREES)
    config = next(each for each in configs if is_accurate(solved(each)["eigenvalues"][0]))

    settings = {}
    for size, grading in product(_PEER_SIZES[: scale.pick(2, 1)], _PEER_GRADINGS):
        for degree, layers in _least_settings(size, grading, is_accurate):
            for cores, is_parallel in _CORES.items():
                name = f"NGSolve, degree {degree}, {layers} layers graded by {grading} "
                name += f"from cells of {size:g}, {cores}"
                settings[name] = call(l_membrane.lowest, degree, size, layers, grading, is_parallel)
    peer = fastest({name: partial(scale.best, work, 0.3) for name, work in settings.items()})
    theirs, eigenvalue = scale.best(settings[peer])

    work = f"L-shaped membrane, {digits} digits of the first eigenvalue, {config['basis']}"
    ours, run = scale.best(phases(config, "assemble", "solve"))
    difference = agreement(run["eigenvalues"][0], eigenvalue, 2 * 10.0**-digits)
    conditions = "constant coefficients; warm; meshing, assembly and solve"
    yield Row(work, conditions, peer, ours, theirs, target=1, agreement=difference)
    conditions = "the same, but fem's whole call, which also finds the fluxes, extremes and A1"
    ours = scale.best(call(solved, config))[0]
    yield Row(work, conditions, peer, ours, theirs, agreement=difference)


def _least_settings(
    size: float, grading: float, is_accurate: Callable[[float], bool]
) -> Iterator[tuple[int, int]]:
    """The two lowest degrees that are accurate enough, each with its fewest layers."""

    def holds(degree: int, layers: int) -> bool:
        return is_accurate(l_membrane.lowest(degree, size, layers, grading, False))

    lowest = next((degree for degree in _PEER_DEGREES if holds(degree, _MOST_LAYERS)), None)
    for degree in () if lowest is None else (lowest, lowest + 1):
        yield degree, next(k for k in range(1, _MOST_LAYERS + 1) if holds(degree, k))


def _cost_row(scale: Scale, name: str, degree: int, refine: int) -> Row:
    problem = {"type": "bvp", "domain": {"polygon": VERTICES}, "boundary": {"default": 0}}
    base = {"problem": problem | _TERMS[name], "mesh": {"size": 0.5, "refine": refine}}
    ours, run = scale.best(call(solved, base | {"basis": f"infinite:{degree}"}), 1.0)
    theirs, plain = scale.best(call(solved, base | {"basis": f"lagrange:{degree}"}), 1.0)
    return Row(
        f"L-shape with {name}, infinite:{degree}, {run.unknowns:,} unknowns",
        "warm; whole call",
        f"fem with lagrange:{degree} at the same mesh size",
        ours,
        theirs,
        target=3,
        is_ceiling=True,
        # The plain solve has the error of the corner.
        agreement=agreement(run.energy, plain.energy, 2e-2),
    )
