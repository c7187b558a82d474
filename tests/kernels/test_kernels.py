"""Each layout trick against its plain form."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from mesa_jax._kernels import factorisations, lanes, toeplitz, vectorised
from mesa_jax._kernels.lanes import for_cpu, targeting
from mesa_jax._kernels.projection import factor_projection, track_projection
from mesa_jax._kernels.toeplitz import find_peaks, highest, scan
from mesa_jax._kernels.vectorised import unit_phasor


@pytest.fixture(params=[True, False], ids=["cpu", "accelerator"])
def either_form(request):
    with targeting(cpu=request.param):
        yield


def gaussian(*shape):
    return np.random.default_rng(shape).standard_normal((*shape, 2)).view(complex)[..., 0]


def definite(count, size):
    factors = gaussian(count, size, 2 * size)
    return factors @ factors.conj().swapaxes(1, 2)


def in_lanes(function, *stacks):
    results = jax.jit(function)(*(np.moveaxis(stack, 0, -1) for stack in stacks))
    return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), results)


@pytest.mark.parametrize("inner", [5, 19, 40])
@pytest.mark.usefixtures("either_form")
def test_products(inner):
    left, right = gaussian(3, 4, inner), gaussian(3, inner, 2)
    np.testing.assert_allclose(in_lanes(lanes.matmul, left, right), left @ right, atol=1e-12)


@pytest.mark.usefixtures("either_form")
def test_whitening_and_inversion():
    matrices = definite(3, 6)
    root, log_det = in_lanes(lambda matrix: lanes.whiten(matrix, 0.0), matrices)
    np.testing.assert_allclose(root, np.linalg.inv(np.linalg.cholesky(matrices)), atol=1e-12)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(matrices)[1])
    matrices[1, 3, 3] = -1
    inverse, is_definite = in_lanes(lanes.invert, matrices)
    assert is_definite.tolist() == [True, False, True]
    np.testing.assert_allclose(inverse[::2], np.linalg.inv(matrices[::2]), atol=1e-12)


@pytest.mark.parametrize("size", [16, 19])
@pytest.mark.usefixtures("either_form")
def test_large_matrices_are_inverted_two_sweeps_at_a_time(size):
    matrices = definite(3, size)
    matrices[1, 3, 3] = -1
    inverse, is_definite = in_lanes(lanes.invert, matrices)
    assert is_definite.tolist() == [True, False, True]
    np.testing.assert_allclose(inverse[::2], np.linalg.inv(matrices[::2]), atol=1e-12)
    singular = np.stack([np.diag(1.0 * (np.arange(size) != k)) for k in (0, 5, size - 1)]).astype(complex)
    assert not in_lanes(lanes.invert, singular)[1].any()


@pytest.mark.parametrize(("rows", "inner"), [(4, 5), (4, 40), (13, 5)])
@pytest.mark.usefixtures("either_form")
def test_hermitian_products(rows, inner):
    factor = gaussian(8, rows, inner)
    left, right = factor @ definite(8, inner), factor.conj().swapaxes(1, 2)

    def products(left, right):
        plain, gram = vectorised.hermitian_product(left, right), vectorised.gram(lanes.adjoint(left), right)
        return plain, gram, vectorised.unfolded(vectorised.gram(lanes.adjoint(left), right, vectorised.folded_product))

    for product in in_lanes(products, left, right):
        np.testing.assert_allclose(product, left @ right, atol=1e-9)
        np.testing.assert_array_equal(product, product.conj().swapaxes(1, 2))


@pytest.mark.cpu
def test_a_large_sum_stays_in_its_kernel_with_the_compilers_own_settings():
    left, right = gaussian(16, 6, 16).real, gaussian(6, 16, 16).real
    compiled = jax.jit(lanes.matmul).lower(left, right).compile()
    assert "ynn" not in compiled.as_text()
    np.testing.assert_allclose(compiled(left, right), np.einsum("ikl,kjl->ijl", left, right), atol=1e-12)


def test_arranging():
    a, b, c, d = gaussian(3, 2, 4), gaussian(3, 2, 1), gaussian(3, 5, 2), gaussian(3, 5, 3)

    def arranged(a, b, c, d):
        taken = vectorised.take(c, np.array([4, -1, 0]))
        return vectorised.blocks([[a, b], [c, d]]), vectorised.joined(a[0], d[1]), vectorised.paired(a, -a), taken

    expected = np.block([[a, b], [c, d]]), np.hstack([a[:, 0], d[:, 1]]), np.stack([a, -a], axis=3)
    taken = c[:, [4, 0, 0]] * np.array([1, 0, 1])[:, None]
    jax.tree.map(np.testing.assert_array_equal, in_lanes(arranged, a, b, c, d), (*expected, taken))


@pytest.mark.usefixtures("either_form")
def test_a_stacked_tree_comes_back_whole():
    values = jnp.asarray(gaussian(2, 5))
    tree = values, values.real, values.imag.astype("f4"), values.real[0], values.real[0] > 0, jnp.arange(5) - 2**20
    stack = jax.jit(vectorised.stacked)(tree)
    assert len(stack.arrays) == (3 if for_cpu() else 6)
    chex.assert_trees_all_equal(stack.tree, tree, strict=True)
    chex.assert_trees_all_equal(lanes.planes(values), (values.real, values.imag))


@pytest.mark.cpu
def test_a_stored_value_is_not_fused_into_its_reader():
    """The solver is several times slower under a compiler that sees through `stored`."""

    def spread_out(values):
        return vectorised.take(lanes.stored(jnp.sin(values)), np.arange(100) % 8)

    values = gaussian(8, 16).real
    compiled = jax.jit(spread_out).lower(values).compile()
    assert not any(" sine(" in kernel and "[100," in kernel for kernel in compiled.as_text().split("\n\n"))
    np.testing.assert_allclose(compiled(values), np.sin(values)[np.arange(100) % 8])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_phasors_and_their_derivatives(dtype):
    phases = np.concatenate([np.linspace(-7, 7, 999), np.linspace(-900, 900, 999)]).astype(dtype)
    values, slopes = jax.jit(lambda x: jax.jvp(unit_phasor, (x,), (jnp.ones_like(x),)))(phases)
    expected, rounding = np.exp(1j * phases.astype(float)), np.finfo(dtype).eps * (3 + np.abs(phases))
    assert values.real.dtype == dtype
    assert np.all(np.abs(np.asarray(values) - expected) < 2 * rounding)
    assert np.all(np.abs(np.asarray(slopes) - 1j * expected) < 2 * rounding)


@pytest.mark.usefixtures("either_form")
def test_the_highest_scores_come_in_order_with_ties():
    scores = np.random.default_rng(0).integers(-50, 50, (3, 104)).astype(float)
    np.testing.assert_array_equal(in_lanes(partial(highest, count=9), scores), np.argsort(-scores, stable=True)[:, :9])


def test_cholesky_of_a_singular_matrix():
    factor = gaussian(5, 2)
    root = np.asarray(jax.jit(factorisations.cholesky)(factor @ factor.conj().T))
    np.testing.assert_allclose(root @ root.conj().T, factor @ factor.conj().T, atol=1e-12)


def test_the_accelerators_eigh_agrees_with_the_cpus():
    matrices = definite(3, 20)
    for eigh in (factorisations._library_eigh, factorisations.eigh):
        values, vectors = jax.jit(jax.vmap(eigh))(matrices)
        np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices))
        np.testing.assert_allclose(matrices @ vectors, vectors * values[:, None], atol=1e-10)


def test_toeplitz_operators():
    matrix, grid = definite(1, 11)[0], (4, 0, 1)
    averages = np.array([np.diagonal(matrix, -lag).mean() for lag in range(11)])
    np.testing.assert_allclose(jax.jit(toeplitz.average_diagonals)(matrix), averages, atol=1e-12)
    np.testing.assert_allclose(jax.jit(toeplitz.toeplitz)(averages), scipy.linalg.toeplitz(averages), atol=1e-12)
    lags = jax.jit(lambda column: toeplitz.average_lags(toeplitz.restrict(column, grid), grid))(averages[:5])
    np.testing.assert_allclose(lags, averages[:5] * [1, 1, 0, 1, 1], atol=1e-12)


def test_the_scan_is_the_quadratic_form_and_finds_its_peak():
    vector = np.exp(2j * np.pi * 0.3137 * np.arange(6))
    spectrum = jax.jit(lambda matrix: scan(toeplitz.sum_diagonals(matrix)))(np.outer(vector, vector.conj()))
    steering = np.exp(2j * np.pi * np.outer(np.arange(48) / 48, np.arange(6)))
    np.testing.assert_allclose(spectrum, np.abs(steering.conj() @ vector) ** 2, atol=1e-12)
    assert np.asarray(jax.jit(find_peaks)(spectrum)[1])[np.argmax(spectrum)] == pytest.approx(0.3137, abs=2e-4)


def test_tracking_converges_to_the_exact_projection():
    basis = np.linalg.qr(gaussian(6, 6))[0]
    matrix = (basis * [4, 3, 0.5, 0, -1, -2]) @ basis.conj().T
    factor = jax.lax.fori_loop(0, 100, lambda _, factor: track_projection(matrix, factor, 1.0), gaussian(6, 2))
    np.testing.assert_allclose(factor @ factor.conj().T, (basis[:, :2] * [4, 3]) @ basis[:, :2].conj().T, atol=1e-9)


@pytest.mark.parametrize(("size", "dtype", "tolerance"), [(20, np.float64, 1e-10), (7, np.float32, 2e-5)])
def test_the_projection_in_lanes_is_lapacks(size, dtype, tolerance):
    """Random spectra, ties kept and dropped, a narrow gap, too few positive eigenvalues, and matrices that split."""
    tops = [[3, 2, 1, 0.5], [2, 2, 2, 0], [3, 2, 1, 0.9], [1, 0, 0, 0], [1, -1, -1, -1], [-1] * 4, [0] * 4]
    spectra = np.array([[*top, *np.linspace(top[-1], 4 * top[-1] - 4 * any(top), size - 4)] for top in tops])
    spectra[:, 4:] = np.minimum(spectra[:, 4:], spectra[:, 3:4])
    bases = np.linalg.qr(gaussian(40, 1, size, size))[0]
    bases[0], bases[1] = np.eye(size), np.eye(size)[::-1]

    def folded(values):
        return vectorised.folded((bases * values[:, None]) @ bases.conj().swapaxes(2, 3)).reshape(-1, size, size)

    factor, left_behind = in_lanes(partial(factor_projection, rank=3), folded(spectra).astype(dtype))
    factor = np.asarray(factor)  # a card would round a product of singles to TF32
    expected = folded(np.maximum(spectra, 0) * (np.arange(size) < 3))
    np.testing.assert_allclose(vectorised.folded(factor @ factor.conj().swapaxes(1, 2)), expected, atol=10 * tolerance)
    np.testing.assert_allclose(left_behind, np.tile(np.maximum(spectra[:, 3], 0), 40), atol=1e-4)
