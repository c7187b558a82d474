"""The likelihood and its derivatives, against plain forms and automatic differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.arrays.coordinates import unit_vectors
from mesa_jax.arrays.directions import directions_towards
from mesa_jax.arrays.manifold import manifold_of
from mesa_jax.model.estimate import with_model_slots
from mesa_jax.model.likelihood import (
    Parameters,
    as_row,
    derivative_rows,
    fisher_of,
    gradient_of,
    hessian_excess,
    nll,
    whiten_model,
)
from mesa_jax.model.normalisation import manifold_for
from mesa_jax.model.point import Point, apply_change, build_model, in_use


def test_the_gradient_and_hessian_of_every_kind_of_unknown_match_autodiff():
    rng = np.random.default_rng(0)
    array = mj.SensorArray(rng.uniform(-0.5, 0.5, (3, 3)), wavelengths=[1, 1.7], elevation=True, gains=[1, 2j, 0.5])
    manifold, directions = manifold_of(array, float, diffuse=True), rng.normal(size=(2, 3, 1))
    point = Point(
        directions / np.linalg.norm(directions, axis=1, keepdims=True),
        np.ones((2, 1), bool),
        rng.uniform(1, 2, (2, 2)),
        np.array([0.3, 0.5]),
        diffuse=np.array([0.2, 0.1]),
        diffuse_on=np.ones(1, bool),
        pairs=np.array([[[0]], [[1]]], np.int32),
        cross=rng.uniform(-0.5, 0.5, (2, 1, 2)),
        sensors=0.1 * rng.normal(size=(6, 3, 1)),
        widths=np.ones((6, 1)),
    )
    snapshots = rng.normal(size=(2, 3, 8)) + 1j * rng.normal(size=(2, 3, 8))
    data = np.moveaxis(snapshots @ snapshots.conj().swapaxes(1, 2) / 8, 0, 2)

    def second_band(change):
        model = build_model(apply_change(point, jnp.stack([change, change], axis=1)), manifold).covariance[..., 1]
        return (jnp.linalg.slogdet(model)[1] + jnp.trace(jnp.linalg.solve(model, data[..., 1]))).real

    @jax.jit
    def both(point):
        model = whiten_model(point, manifold, data)
        rows = derivative_rows(point, manifold, model.parts, model.root)
        crossed, second = hessian_excess(point, manifold, model, rows)
        zero = jnp.zeros(len(in_use(point)))
        ours = model.nll, gradient_of(rows, model.residual), fisher_of(rows) + 2 * crossed + second
        return ours, (second_band(zero), jax.grad(second_band)(zero), jax.hessian(second_band)(zero))

    for ours, plain in zip(*both(point), strict=True):
        np.testing.assert_allclose(ours[..., 1], plain, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("kind", ["near", "table"])
@pytest.mark.filterwarnings("ignore:Distinct directions look alike")
def test_the_rows_of_other_responses_and_of_coupling_match_autodiff(kind):
    rng, model = np.random.default_rng(0), mj.Model(sensor_errors=True, coupling=True)
    array = mj.circular(4, 0.4, distance=True)
    if kind == "table":
        array = mj.MeasuredArray(array.steering(np.arange(0, 360, 10)), np.arange(0, 360, 10))
    manifold = manifold_for(array.with_errors(coupling=np.eye(4) + 0.2j * rng.normal(size=(4, 4))), model, float)
    directions = directions_towards(manifold, unit_vectors(np.array([33.0, -170])), [1.0, 3.0])[..., None]
    point = with_model_slots(Point(directions, np.ones((2, 1), bool), np.ones((2, 1)), np.ones(1)), model, manifold, 2)
    change = 0.02 * rng.normal(size=in_use(point).shape)

    @jax.jit
    def both(point):
        parts = build_model(point := apply_change(point, change), manifold)
        slope = jax.jvp(
            lambda step: build_model(apply_change(point, step), manifold).covariance, (0 * change,), (change,)
        )[1]
        return (derivative_rows(point, manifold, parts, jnp.eye(4)[..., None]) * change[:, None]).sum(0), as_row(slope)

    np.testing.assert_allclose(*both(point), atol=1e-12)


def test_the_likelihood_is_the_gaussian_one():
    array, scene = mj.mra(4), mj.Scene([-0.2, 0.1], [1, 4], 0.5)
    model, data = np.asarray(scene.covariance(array)), np.asarray(mj.Scene([0.3]).covariance(array))
    expected = np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, data)).real
    assert jax.jit(nll)(Parameters(scene.frequencies, scene.powers, scene.noise_power), data, array) == pytest.approx(
        expected
    )
