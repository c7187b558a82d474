"""The unrolled solver and the projection's derivative, against finite differences and the NumPy loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from bench import reference
from examples import learn_penalties
from mesa_jax._kernels.compiling import quick_jit
from mesa_jax.solver import project_psd_rank, unrolled_admm

pytestmark = pytest.mark.usefixtures("unoptimised")
ARRAY = mj.LinearArray([0, 1, 4, 6])
PENALTIES = np.linspace(1, 3, 40).reshape(2, 20)
VECTORS = np.exp(2j * np.pi * np.outer(ARRAY.indices, [-0.2, 0.15]))
EXACT = VECTORS @ VECTORS.conj().T + 0.1 * np.eye(4)


def hermitian(seed, size):
    square = np.random.default_rng(seed).normal(size=(size, size, 2)) @ [1, 1j]
    return square + square.conj().T


@quick_jit
@jax.value_and_grad
def loss(inputs):
    """Every output, mixed with unequal weights."""
    result = unrolled_admm(inputs[0], ARRAY, 2, inputs[1])
    outputs = jnp.concatenate([jnp.ravel(leaf.real + leaf.imag) for leaf in result])
    return jnp.nansum(outputs * jnp.cos(jnp.arange(outputs.size)))


@pytest.mark.parametrize("covariance", [EXACT, EXACT + 0.01 * hermitian(0, 4)], ids=["tied eigenvalues", "noisy"])
def test_gradient_matches_finite_differences(covariance):
    gradients = loss((covariance, PENALTIES))[1]
    change, still = hermitian(1, 4), 0 * PENALTIES
    # The loss is far flatter in the penalties, so a step of the same size there would drown in rounding.
    for direction in [(change.real, still), (1j * change.imag, still), (0 * change, 100 * np.sin(7 * PENALTIES))]:
        ahead, behind = (loss((covariance + h * direction[0], PENALTIES + h * direction[1]))[0] for h in (1e-5, -1e-5))
        slope = sum(np.sum(gradient * part).real for gradient, part in zip(gradients, direction, strict=True))
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, rtol=1e-5)


def test_an_invalid_covariance_has_a_zero_gradient_and_a_singular_one_a_finite_gradient():
    assert all((gradient == 0).all() for gradient in loss((np.nan * EXACT, PENALTIES))[1])
    assert all(np.isfinite(gradient).all() for gradient in loss((EXACT - 0.1 * np.eye(4), PENALTIES))[1])


def test_many_steps_reach_the_published_algorithms_answer():
    covariance = 5 * (EXACT + 0.01 * hermitian(0, 4))
    result, expected = (
        unrolled_admm(covariance, ARRAY, 2, np.full((8, 150), 2)),
        reference.mesa(covariance, (0, 1, 4, 6), 2),
    )
    np.testing.assert_allclose(result.frequencies, expected.frequencies, atol=1e-4)
    np.testing.assert_allclose(result.powers, expected.powers, rtol=0.03)


@pytest.mark.parametrize("penalties", [1.0, [], [1.0, 0.0], [1j], np.ones((2, 2, 2))])
def test_bad_penalties_are_refused(penalties):
    with pytest.raises(mj.InputError, match="penalties"):
        unrolled_admm(EXACT, ARRAY, 2, penalties)


@pytest.mark.parametrize("values", [[-1, 0.5, 0.5, 0.5, 2, 3], [0, 0, 0, 0, 2, 2], [-2, -2, -2, -1, -1, 3]])
def test_projection_derivative_where_eigenvalues_tie(values):
    def plain(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return (vectors[:, -2:] * np.maximum(values[-2:], 0)) @ vectors[:, -2:].conj().T

    basis, direction = np.linalg.eigh(hermitian(2, 6))[1], hermitian(3, 6)
    for matrix in (np.diag(values) + 0j, (basis * values) @ basis.conj().T):
        expected = (plain(matrix + 1e-6 * direction) - plain(matrix - 1e-6 * direction)) / 2e-6
        np.testing.assert_allclose(projection_slope(matrix, direction), expected, atol=1e-7)


@quick_jit
def projection_slope(matrix, direction):
    return jax.jvp(lambda m: project_psd_rank(m, 2), (matrix,), (direction,))[1]


def test_the_example_learns_a_better_schedule(tmp_path):
    before, after = learn_penalties.main(tmp_path, trials=8, updates=15)
    assert after < before
    assert (tmp_path / "learn_penalties.png").stat().st_size > 0
