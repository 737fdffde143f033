"""The compiled kernels against the sparse-matrix versions: the same iterates and counts."""

import errno
import json
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

import fem_cli
from fem_cli.algebra import compiled, stencil
from fem_cli.kernels import runtime
from tests.support import slot, unit, write

SIDES = {"left": 1, "top": {"robin": {"a": 2, "g": 1}}, "default": {"neumann": 0.3}}


def both(monkeypatch, config, settings):
    plain = fem_cli.run(config, settings)
    monkeypatch.setattr(stencil, "COMPILED_FROM", 0)
    monkeypatch.setattr(runtime, "_CELLS_PER_THREAD", 1)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    ran = set()

    def run(kernel, common, parts):
        runtime.run(kernel, common, parts)
        assert kernel.nopython_signatures, "it ran as plain Python"
        ran.add(kernel.__name__)

    monkeypatch.setattr(compiled, "run", run)
    fast = fem_cli.run(config, settings)
    monkeypatch.undo()
    assert {"sweep", "element_blocks"} <= ran
    assert ({"restrict_residual", "add_prolonged"} <= ran) == ("multigrid" in settings["solver"])
    assert fast.iterations == plain.iterations > 1
    assert fast.weights == pytest.approx(plain.weights, rel=1e-9, abs=1e-11)
    assert fast.history[:4] == pytest.approx(plain.history[:4], rel=1e-8)
    assert fast.spectral_radius == (
        plain.spectral_radius and pytest.approx(plain.spectral_radius, rel=1e-6)
    )


@pytest.mark.parametrize(
    "cells",
    [[30, 48], [29, 37], [3, 40], [40, 2], [1, 9], [25, 9, 7], [6, 8, 10], [2, 1, 30]],
    ids=str,
)
@pytest.mark.parametrize("diffusion", [1, "1 + x", "1 + y", "2 + sin(3*x*y)"])
@pytest.mark.parametrize("solver", ["jacobi", "multigrid", "cg:multigrid"])
def test_every_shape_of_grid(monkeypatch, solver, diffusion, cells):
    config = unit(len(cells), SIDES, source="x", reaction=1, diffusion=diffusion)
    both(
        monkeypatch,
        config,
        {"basis": "oaeg", "mesh.cells": cells, "solver": solver, "solver.max_iterations": 40},
    )


@pytest.mark.parametrize("convection", [0, [2, "x"]], ids=str)
@pytest.mark.parametrize(
    ("basis", "solver"),
    [
        ("pulse", "jacobi"),
        ("walsh:2", "jacobi"),
        ("extended-oaeg", "jacobi"),
        ("oaeg:4", "jacobi"),
        ("oaeg:2", "block-jacobi:2"),
        ("oaeg:2", "gmres:jacobi"),
    ],
)
def test_every_kind_of_group(monkeypatch, basis, solver, convection):
    config = unit(2, SIDES, source="x", convection=convection)
    both(
        monkeypatch,
        config,
        {"basis": basis, "mesh.cells": [22, 27], "solver": solver, "solver.max_iterations": 40},
    )


@pytest.mark.parametrize(
    ("cells", "periodic"),
    [([30, 48], "x"), ([29, 38], "xy"), ([40, 7], "y"), ([18, 9, 7], "xyz"), ([6, 10, 8], "y")],
    ids=str,
)
@pytest.mark.parametrize("diffusion", [1, "2 + sin(3*x*y)"])
@pytest.mark.parametrize("solver", ["jacobi", "multigrid", "cg:multigrid"])
def test_periodic_grids(monkeypatch, solver, diffusion, cells, periodic):
    terms = {"source": "x*y", "reaction": 1, "diffusion": diffusion, "periodic": list(periodic)}
    settings = {"basis": "oaeg", "mesh.cells": cells, "solver": solver, "solver.max_iterations": 40}
    both(monkeypatch, unit(len(cells), **terms), settings)


def test_a_radial_grid(monkeypatch):
    problem = {"type": "poisson", "coordinates": "cylindrical", "source": "z", "periodic": ["z"]}
    problem |= {"domain": {"r": [0, 1], "z": [0, 1]}, "boundary": {"right": 0}}
    settings = {"basis": "oaeg", "mesh.cells": [33, 26], "solver": "multigrid"}
    both(monkeypatch, {"problem": problem}, settings)


def test_small_grids_never_load_numba_or_other_heavy_libraries():
    config = slot(basis="oaeg", solver="jacobi")
    script = f"import sys, fem_cli; fem_cli.run({config}); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "scipy" in loaded and not {
        "numba",
        "scipy.optimize",
        "pyamg",
        "skfem",
        "meshio",
        "matplotlib",
        "distributed",
    } & set(loaded)


def test_cached_kernels_load_without_the_compiler():
    config = slot(basis="oaeg", solver="multigrid", mesh={"cells": 256})
    fem_cli.run(config)  # fills the cache
    script = f"import sys, fem_cli; fem_cli.run({config}); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "numba" in loaded and "numba.np.arraymath" not in loaded


def test_no_folder_for_the_cache_is_no_crash(fem, tmp_path):
    # Only this locator is tried, and it has nowhere to write.
    env = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": os.devnull + "/cache",
    }
    done = fem(
        "run",
        write(tmp_path, slot(basis="pulse", mesh={"cells": 256}, probes=[[0.5, 0.5]])),
        "--json",
        env=env,
    )
    assert json.loads(done.stdout)["runs"][0]["probes"] == pytest.approx([25])


def square(x):
    return x * x


def compilations():
    """How often a fresh kernel is compiled to give one right answer."""
    kernel = runtime.kernel(square)
    assert kernel(3.0) == 9
    return sum(kernel.stats.cache_misses.values())


@pytest.mark.parametrize("kept", [0, 0.5])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_that_is_cut_short_is_written_anew(monkeypatch, tmp_path, suffix, kept):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert (compilations(), compilations()) == (1, 0)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    assert (compilations(), compilations()) == (1, 0)


def test_a_full_disk_costs_only_the_cache(monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert (compilations(), compilations()) == (1, 1)


def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    config, weights = slot(basis="oaeg", solver="cg:multigrid", mesh={"cells": 400}), []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        weights.append(fem_cli.run(config).weights)
    assert np.array_equal(*weights)
