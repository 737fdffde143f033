"""Step families: one sweep, whole solves, and the spectral radius."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks.measure import (
    Row,
    Scale,
    Timed,
    Work,
    agreement,
    call,
    fastest,
    fem_run,
    grid_text,
    peer_run,
    phases,
    solved,
)
from benchmarks.peers import sines, slot_amg
from benchmarks.slot import slot

_SINES = "SciPy's sine transform"
_SAME_SOLUTION = 1e-5  # what a relative residual of 1e-8 leaves of the solution


@numba.njit(parallel=True)
def triad(a: Any, b: Any, c: Any, s: float) -> None:
    for i in numba.prange(len(a)):
        a[i] = b[i] + s * c[i]


def sweeps(scale: Scale) -> Iterator[Row]:
    cells = scale.pick(2048, 256)  # smaller grids take no compiled sweep
    operator = solved(slot(cells))._solution.operator  # one sweep is not in the public API
    sweep = operator.jacobi().sweep
    values, load, out = np.random.default_rng(0).random((3, cells**2))
    # The peer gets the five-point matrix and plain Jacobi, which is less work than the paper's M.
    matrix = cells**2 * slot_amg.system(cells, 2, "constant")[0]
    inverse_diagonal = 1 / matrix.diagonal()

    def csr_sweep() -> float:
        residual = matrix @ values
        np.subtract(load, residual, out=residual)
        norm = math.sqrt(np.einsum("i,i", residual, residual))
        residual *= inverse_diagonal
        residual += values
        return norm

    ours, our_norm = scale.best(call(sweep, values, load, out))
    theirs, their_norm = scale.best(call(csr_sweep))
    streaming, _ = scale.best(call(triad, out, values, load, 0.5))
    work = f"One oaeg:2 Jacobi sweep, {grid_text(cells)}"
    conditions = "constant coefficients; warm; with the residual's norm"
    same = agreement(our_norm, their_norm, 1e-10)
    peer = "a SciPy CSR Jacobi sweep, which reads a stored matrix"
    yield Row(work, conditions, peer, ours, theirs, target=6, agreement=same)
    peer = "a threaded a = b + s*c, the limit that memory sets"
    yield Row(work, conditions, peer, ours, streaming, target=2, is_ceiling=True)


def solves(scale: Scale) -> Iterator[Row]:
    square = scale.pick(2048, 32)
    cube = scale.pick(128, 8)
    yield from _against_pyamg(scale, square, 2, "constant", target=12)
    yield from _against_pyamg(scale, square, 2, "variable", target=6)
    yield from _against_pyamg(scale, cube, 3, "constant", target=12)
    yield _against_sines(scale, square, 2, "multigrid", is_headline=True)
    yield _against_sines(scale, square, 2, "direct")
    yield _against_sines(scale, cube, 3, "direct")
    config = slot(square, method="direct")
    yield _whole_process(scale, config, "constant", _SINES, call(peer_run, "sines", square))


def _slot_text(config: dict[str, Any]) -> str:
    grid = grid_text(config["mesh"]["cells"], len(config["problem"]["domain"]))
    return f"Slot, {grid}, {config['solver']['method']}"


def _against_pyamg(
    scale: Scale, cells: int, dimension: int, coefficients: str, target: float
) -> Iterator[Row]:
    trial = slot_amg.system(cells // 2, dimension, coefficients)
    setting = fastest({name: call(slot_amg.solve, *trial, name) for name in slot_amg.SETTINGS})
    config = slot(cells, dimension, coefficients)
    ours, run = scale.best(phases(config, "assemble", "solve"))
    system = slot_amg.system(cells, dimension, coefficients)
    theirs, solution = scale.best(call(slot_amg.solve, *system, setting))
    peer = "PyAMG, Ruge-Stüben with CG"
    is_square = dimension == 2
    yield Row(
        _slot_text(config),
        f"{coefficients} coefficients; warm; set-up and solve",
        peer,
        ours,
        theirs,
        target=target,
        agreement=agreement(run.weights.ravel(), solution, _SAME_SOLUTION),
        is_headline=is_square,
    )
    if is_square and coefficients == "constant":
        fresh, mean = scale.best(partial(_in_a_fresh_process, config))
        yield Row(
            _slot_text(config),
            "constant coefficients; fresh process; set-up and solve",
            peer,
            fresh,
            theirs,
            target=15,
            agreement=agreement(mean, solution.mean(), _SAME_SOLUTION),
        )
    if is_square:
        script = call(peer_run, "slot_amg", cells, coefficients, setting)
        yield _whole_process(scale, config, coefficients, peer, script, is_headline=True)


def _in_a_fresh_process(config: dict[str, Any]) -> Timed:
    """Set-up and solve, which then include loading Numba and the kernels; and the mean of u."""
    record, _ = fem_run(config)
    return record["seconds"]["assemble"] + record["seconds"]["solve"], record["mean"]


def _against_sines(
    scale: Scale, cells: int, dimension: int, method: str, is_headline: bool = False
) -> Row:
    config = slot(cells, dimension, method=method)
    ours, run = scale.best(phases(config, "assemble", "solve"))
    theirs, solution = scale.best(call(sines.slot, cells, dimension))
    return Row(
        _slot_text(config),
        "constant coefficients; warm; set-up and solve",
        _SINES,
        ours,
        theirs,
        agreement=agreement(run.weights.ravel(), solution, _SAME_SOLUTION),
        is_headline=is_headline,
    )


def _whole_process(
    scale: Scale,
    config: dict[str, Any],
    coefficients: str,
    peer: str,
    script: Work,
    is_headline: bool = False,
) -> Row:
    ours, (record, _) = scale.best(call(fem_run, config))
    theirs, mean = scale.best(script)
    return Row(
        _slot_text(config),
        f"{coefficients} coefficients; whole process",
        peer,
        ours,
        theirs,
        agreement=agreement(record["mean"], mean, _SAME_SOLUTION),
        is_headline=is_headline,
    )


def radius(scale: Scale) -> Iterator[Row]:
    """Both sides know that the radius is 1 - mu, for the lowest mu in A v = mu D v."""
    cells = scale.pick(256, 32)
    one_sweep = {"stop": "change", "tolerance": 1e9}
    config = slot(cells, method="jacobi", measure={"spectral_radius": True}, **one_sweep)
    ours, run = scale.best(phases(config, "spectrum"))

    matrix = slot_amg.system(cells, 2, "constant")[0]
    pair = np.arange(cells) // 2
    element = np.add.outer(cells * pair, pair).ravel()
    entries = matrix.tocoo(copy=True)
    entries.data[element[entries.row] != element[entries.col]] = 0
    blocks = sparse.csr_array(entries)  # D, on the cells
    blocks.eliminate_zeros()

    def arpack(vectors: int) -> float:
        inverse = LinearOperator(matrix.shape, sines.cell_inverse(cells, 2), dtype=float)
        # mu is wanted to 1%. The start is smooth and positive, as fem's is.
        options = {"tol": 1e-2, "v0": np.ones(cells**2), "return_eigenvectors": False}
        return float(eigsh(matrix, 1, blocks, sigma=0, OPinv=inverse, ncv=vectors, **options)[0])

    theirs, lowest = min(scale.best(call(arpack, vectors)) for vectors in (2, 3, 4, 8))
    yield Row(
        f"Jacobi radius of oaeg:2, {grid_text(cells)}",
        "constant coefficients; warm; 1 - radius to 1%",
        "ARPACK, shift-invert with the same sine transform",
        ours,
        theirs,
        agreement=agreement(1 - run.spectral_radius, lowest, 0.01),
    )


def scaling(scale: Scale) -> Iterator[Row]:
    few = scale.pick(1024, 32)
    many = 2 * round(few * math.sqrt(10) / 2)
    small, large = (scale.best(phases(slot(n), "assemble", "solve"))[0] for n in (few, many))
    yield Row(
        f"Slot, {grid_text(many)}, multigrid",
        "constant coefficients; warm; set-up and solve",
        f"fem on a tenth of the unknowns, {grid_text(few)}",
        large,
        small,
        target=13,
        is_ceiling=True,
    )
