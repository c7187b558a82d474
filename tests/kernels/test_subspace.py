"""Root finding and the subspace methods, against NumPy and exact covariances."""

import jax
import numpy as np
import pytest

from bench import reference
from mesa_jax._kernels.compiling import quick_jit
from mesa_jax._kernels.factorisations import eigh_on_one_thread
from mesa_jax._kernels.subspace import eigenvalues, polynomial_roots, root_music

pytestmark = pytest.mark.usefixtures("unoptimised")
music = quick_jit(root_music, static_argnums=(1, 2))


def gaussian(seed, *shape):
    generator = np.random.default_rng(seed)
    return generator.normal(size=shape) + 1j * generator.normal(size=shape)


def exact(size, frequencies):
    steering = np.exp(2j * np.pi * np.outer(np.arange(size), frequencies))
    return steering @ steering.conj().T + 0.1 * np.eye(size)


def farthest(found, expected):
    distances = np.abs(np.subtract.outer(np.asarray(found), expected))
    return max(distances.min(0).max(), distances.min(1).max())


def test_polynomial_roots_match_numpy():
    coefficients = gaussian(0, 8, 41)
    coefficients[0] = coefficients[0].real
    coefficients[1, -1] *= 1e-9  # a root whose 40th power overflows
    for found, row in zip(quick_jit(jax.vmap(polynomial_roots))(coefficients), coefficients, strict=True):
        assert farthest(1 / found, 1 / np.roots(row[::-1])) < 1e-9


def test_eigenvalues_match_numpy_even_when_clustered():
    basis = gaussian(1, 24, 24)
    cluster = np.diag(np.exp(1j * np.linspace(0, 0.5, 24)))
    matrices = np.stack([basis / 5, basis.real / 5, cluster, basis @ cluster @ np.linalg.inv(basis)])
    for found, matrix in zip(quick_jit(jax.vmap(eigenvalues))(matrices), matrices, strict=True):
        assert farthest(found, np.linalg.eigvals(matrix)) < 1e-9


@pytest.mark.parametrize(("size", "dtype", "tolerance"), [(14, np.complex128, 1e-12), (512, np.complex64, 1e-6)])
def test_double_roots_give_exact_frequencies(size, dtype, tolerance):
    frequencies = np.array([-0.5, 0.0, 0.2 / size])
    found = music(exact(size, frequencies).astype(dtype), 3)
    assert farthest(np.exp(2j * np.pi * np.asarray(found, float)), np.exp(2j * np.pi * frequencies)) < 7 * tolerance


def test_root_music_matches_numpy_on_noisy_data():
    for seed in range(20):
        noise = gaussian(seed, 14, 14)
        matrix = exact(14, [-0.3, 0.1, 0.12]) + noise @ noise.conj().T * 10.0 ** -(seed % 5)
        np.testing.assert_allclose(np.sort(music(matrix, 3)), reference.root_music(matrix, 3), atol=1e-8)
    assert np.isfinite(music(np.eye(14, dtype=complex), 3)).all()


def test_root_music_derivative_at_simple_and_double_roots():
    direction, noise = gaussian(2, 14, 14), gaussian(3, 14, 14)
    direction += direction.conj().T
    slope = quick_jit(lambda matrix: jax.jvp(lambda m: root_music(m, 3), (matrix,), (direction,)))
    for level in (0, 0.05):
        matrix = exact(14, [-0.3, 0.1, 0.2]) + level * noise @ noise.conj().T
        found, derivative = slope(matrix)
        ahead, behind = (np.sort(music(matrix + step * direction, 3)) for step in (1e-5, -1e-5))
        np.testing.assert_allclose(derivative[np.argsort(found)], (ahead - behind) / 2e-5, rtol=1e-4)


def test_partly_reduced_eigh_is_an_eigendecomposition():
    square = gaussian(4, 21, 21)
    decompose = quick_jit(eigh_on_one_thread)
    for matrix in (square + square.conj().T, np.diag(np.arange(21) + 0j), 0 * square):
        values, vectors = map(np.asarray, decompose(matrix))
        np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), atol=1e-12)
        np.testing.assert_allclose((vectors * values) @ vectors.conj().T, matrix, atol=1e-12)
        np.testing.assert_allclose(vectors @ vectors.conj().T, np.eye(21), atol=1e-13)
