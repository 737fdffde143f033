"""The eigenvalue methods on pencils whose spectra are known in closed form."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_cli.algebra.operator import MatrixOperator
from fem_cli.eigen.block import block_eigenpairs, block_width
from fem_cli.eigen.choose import numbered_eigenpairs
from fem_cli.eigen.dense import dense_eigenpairs
from fem_cli.eigen.inertia import counted
from fem_cli.eigen.pencil import Pencil, Wanted
from fem_cli.eigen.slicing import sliced_eigenpairs
from fem_cli.eigen.unsymmetric import unsymmetric_eigenpairs


def chains(size, factors=(1.0,), shift=0.0, unit=1.0, drift=0.0):
    """Uncoupled chains of springs, one for each factor, on unknowns of very unequal scales."""
    chain = sparse.diags_array(
        [-1.0 - drift, 2.0, -1.0 + drift], offsets=[-1, 0, 1], shape=(size, size)
    )
    own = 2 - 2 * np.sqrt(1 - drift**2) * np.cos(np.arange(1, size + 1) * np.pi / (size + 1))
    total = size * len(factors)
    scales = sparse.diags_array(10 ** np.random.default_rng(1).uniform(-4, 4, total))
    stiffness = sparse.block_diag([f * chain for f in factors]) + shift * sparse.eye_array(total)
    pencil = Pencil(
        MatrixOperator(unit * scales @ stiffness @ scales, 1, symmetric=not drift),
        MatrixOperator(scales @ scales, 1, symmetric=True),
    )
    return pencil, unit * (np.sort(np.outer(factors, own).ravel()) + shift)


def assert_found(found, pencil, values, skipped):
    pairs = found.pairs
    assert pairs.values == pytest.approx(values, rel=1e-10, abs=0)
    assert found.skipped == skipped and pairs.residuals.max() < 1e-6
    gram = pairs.vectors @ pencil.mass.matrix @ pairs.vectors.T
    assert gram == pytest.approx(np.eye(len(values)), abs=1e-7)


@pytest.mark.parametrize("method", [sliced_eigenpairs, dense_eigenpairs])
@pytest.mark.parametrize("splitting", [0, 1e-12, 1e-8, 1e-4])
@pytest.mark.parametrize(("shift", "unit"), [(0, 1e-90), (-1, 1), (1e4, 1e90)])
def test_no_copy_is_missed_or_doubled(method, splitting, shift, unit):
    pencil, values = chains(25, 1 + splitting * np.arange(7), shift, unit)
    assert_found(method(pencil, Wanted(17)), pencil, values[:17], 0)


@pytest.mark.parametrize("method", [sliced_eigenpairs, dense_eigenpairs])
@pytest.mark.parametrize(("near", "skipped"), [(2.0, 99), (-1e30, 0), (1e30, 198), (4.5, 198)])
def test_near_an_eigenvalue_and_beyond_the_spectrum(method, near, skipped):
    pencil, values = chains(201)  # its middle eigenvalue is 2
    assert_found(method(pencil, Wanted(3, near)), pencil, values[skipped : skipped + 3], skipped)


def test_more_eigenvalues_than_one_shift_serves():
    pencil, values = chains(500)
    assert_found(sliced_eigenpairs(pencil, Wanted(130)), pencil, values[:130], 0)


def test_a_spectrum_over_forty_decades_is_accurate_throughout():
    pencil, values = chains(10, 10.0 ** np.arange(-20, 21, 5))
    assert_found(dense_eigenpairs(pencil, Wanted(90)), pencil, values, 0)


def test_modes_are_found_by_number_from_a_bad_guess():
    pencil, values = chains(400)
    assert_found(numbered_eigenpairs(pencil, 50, Wanted(3, 3.0)), pencil, values[50:53], 50)


def test_inertia_counts_the_eigenvalues_below_a_shift():
    pencil, values = chains(50, [1, 1.3])
    for shift in (-1, 0.7, 3.1, 9):
        assert counted(pencil, shift).below == np.count_nonzero(values < shift)


def test_a_wrong_vector_has_a_large_residual():
    pencil, _ = chains(50)
    assert pencil.checked(pencil.random_vector(0)[None]).residuals[0] > 0.1


def test_the_block_method_notices_a_mode_that_its_start_lacks():
    pencil, values = chains(60, [1, 1.1, 1.2])
    vectors = dense_eigenpairs(pencil, Wanted(block_width(5) + 1)).pairs.vectors
    solve = splu(pencil.stiffness.matrix.tocsc()).solve
    found = block_eigenpairs(pencil, 5, solve, np.delete(vectors, 2, axis=0), 1e-13)
    assert_found(found, pencil, values[:5], 0)


def test_the_block_method_widens_at_a_cluster():
    pencil, values = chains(30, [1] * 9)
    solve = splu(pencil.stiffness.matrix.tocsc()).solve
    assert_found(block_eigenpairs(pencil, 2, solve, None, 1e-13), pencil, values[:2], 0)


@pytest.mark.parametrize("size", [20, 80])
def test_an_unsymmetric_pencil_with_multiple_eigenvalues(size):
    pencil, values = chains(size, [1] * 4, drift=0.01)
    found = unsymmetric_eigenpairs(pencil, Wanted(10))
    assert found.pairs.values == pytest.approx(values[:10], rel=1e-9)
    scaled = found.pairs.vectors * np.sqrt(pencil.mass_diagonal)
    assert np.linalg.matrix_rank(scaled, 1e-4) == 10
    assert unsymmetric_eigenpairs(pencil, Wanted(4, values[13])).skipped == 12
