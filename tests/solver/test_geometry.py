"""Circles, planes, solids and lines off the grid. Positions are traced, so arrays of one size share a compilation."""

import re

import jax
import numpy as np
import pytest

import mesa_jax as mj
from bench.draws import sample_covariances
from mesa_jax.arrays.ambiguities import ambiguity_unchecked

pytestmark = pytest.mark.usefixtures("unoptimised")
TRIALS = 40
CIRCLE = mj.circular(5, 0.42)
PLANE = np.array([[0, 0], [0.45, 0.1], [0.2, 0.62], [-0.4, 0.33], [-0.17, -0.5]])
SOLID = np.column_stack([PLANE, [0.3, -0.2, 0.1, 0.45, -0.35]])
LINE = np.array([0, 0.37, 1.21, 2.58, 3.36])


def exact(array, azimuths, elevations=0, noise_power=0.1):
    positions, (azimuths, elevations) = np.asarray(array.positions), map(np.deg2rad, (azimuths, elevations))
    level = np.cos(elevations)
    units = np.stack(np.broadcast_arrays(level * np.cos(azimuths), level * np.sin(azimuths), np.sin(elevations)))
    steering = np.exp(2j * np.pi * positions @ units[: positions.shape[1]])
    return steering @ steering.conj().T + noise_power * np.eye(len(positions))


def trials(covariance, num_snapshots=200):
    """Sampled covariances, but for the first, which is the exact one."""
    sampled = sample_covariances(np.random.default_rng(0), np.stack([covariance] * TRIALS), num_snapshots)
    return np.concatenate([covariance[None], sampled[1:]])


def turned(degrees):
    return (np.asarray(degrees) + 180) % 360 - 180


def line_at(degrees):
    return mj.SensorArray(np.outer(LINE, [np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))]))


@pytest.mark.parametrize(
    "array, azimuths",
    [
        (CIRCLE, [-140, -15]),
        (CIRCLE, [40, 52]),
        (mj.SensorArray(PLANE), [-60, 179.9]),
        (ambiguity_unchecked()(mj.SensorArray)(40 * PLANE), [-100, 33]),
        (line_at(90), [-35, 20]),
        (line_at(0), [25, 110]),
    ],
    ids=["circle", "close", "round the back", "large", "line along y", "line along x"],
)
def test_two_sources_reach_the_optimum_and_the_bound(array, azimuths):
    covariances = trials(exact(array, azimuths))
    estimate = mj.mesa(covariances, array, 2)
    assert estimate.frequencies is None and estimate.elevations_deg is None
    assert (estimate.status == mj.Status.CONVERGED).all()
    np.testing.assert_allclose(estimate.angles_deg[0], azimuths, atol=1e-6)
    np.testing.assert_allclose([*estimate.powers[0], estimate.noise_power[0]], [1, 1, 0.1], rtol=1e-6)
    scene = mj.Scene.from_angles(azimuths, 10)
    assert (estimate.nll < mj.refine(scene, covariances, array).nll + 1e-9).all()
    bound = np.sqrt(np.diag(mj.crb(scene, array, 200)))
    np.testing.assert_allclose(mj.standard_errors(estimate, covariances, array, 200).angles_deg[0], bound, rtol=1e-5)
    errors = np.abs(turned(estimate.angles_deg[1:, :, None] - np.array(azimuths)[None, None])).min(1)
    np.testing.assert_allclose(np.sqrt(np.mean(errors**2, axis=0)), bound, rtol=0.35)


def test_a_line_returns_the_half_space_that_it_names():
    assert (line_at(90).half_space, line_at(0).half_space, CIRCLE.half_space) == ("x >= 0", "y >= 0", None)
    estimate = mj.mesa(trials(exact(line_at(90), [-160, 140])), line_at(90), 2)
    np.testing.assert_allclose(estimate.angles_deg[0], [-20, 40], atol=1e-6)


def test_an_invalid_trial_stays_apart_and_the_fit_is_tested_at_its_rate():
    covariances = trials(exact(CIRCLE, [-140, -15]))
    covariances[3] = np.nan
    estimate = mj.mesa(covariances, CIRCLE, 2)
    assert np.flatnonzero(estimate.status).tolist() == np.flatnonzero(np.isnan(estimate.nll)).tolist() == [3]
    fit = mj.goodness_of_fit(estimate, covariances, CIRCLE, 200)
    assert fit.degrees_of_freedom[0] == 20
    assert 18 < np.mean(fit.statistic[4:]) < 22


@pytest.mark.parametrize(
    "positions, azimuths, elevations",
    [(SOLID, [-120, 30], [-50, 20]), (SOLID * [1, 1, 0], [-120, 30], [0, 40]), (SOLID * [1, 1, 0], [0, 100], [90, 30])],
    ids=["solid", "in the plane", "zenith"],
)
@pytest.mark.filterwarnings("ignore:Distinct directions look alike")
def test_elevations(positions, azimuths, elevations):
    array = mj.SensorArray(positions, elevation=True)
    covariances = trials(exact(array, azimuths, elevations))
    estimate = mj.mesa(covariances, array, 2)
    order = np.argsort(np.abs(estimate.elevations_deg - elevations[0]), axis=1)
    found = np.take_along_axis(np.asarray(estimate.elevations_deg), order, 1)
    assert (estimate.status == mj.Status.CONVERGED).all()
    np.testing.assert_allclose(found[0], elevations, atol=0.3 if 0 in elevations else 1e-5)
    assert estimate.angles_deg[0, order[0, 1]] == pytest.approx(azimuths[1], abs=1e-3)
    assert array.half_space is None or (found >= 0).all()
    errors = np.take_along_axis(
        np.asarray(mj.standard_errors(estimate, covariances, array, 200).elevations_deg), order, 1
    )
    assert (errors < 10).all()
    assert np.mean(np.abs(found - np.array(elevations)) < 2.5 * errors) > 0.9


def test_more_sources_than_sensors_in_single_precision_without_x64():
    azimuths = [-150, -95, -40, 20, 70, 135]
    with jax.enable_x64(False):
        estimate = mj.mesa(exact(mj.SensorArray(PLANE), azimuths), mj.SensorArray(PLANE), 6)
    assert estimate.angles_deg.dtype == np.float32 and estimate.status == mj.Status.CONVERGED
    np.testing.assert_allclose(estimate.angles_deg, azimuths, atol=0.02)


def test_a_sector_may_cross_180_degrees_and_limits_hold():
    def solve(azimuths, sector):
        prior = mj.Prior(sector_deg=sector, min_separation_deg=10, power_spread_db=20)
        return mj.mesa(exact(CIRCLE, azimuths), CIRCLE, 2, prior=prior, num_snapshots=1000).angles_deg

    np.testing.assert_allclose(solve([-170, 160], (150, -150)), [-170, 160], atol=1e-3)
    assert solve([-145, 160], (150, 210))[0] == pytest.approx(-150)
    assert 10 <= np.diff(solve([20, 26], (0, 90)))[0] < 10.02


def test_a_line_on_a_grid_starts_from_admm_and_gives_the_linear_arrays_angles():
    line = mj.mra(6)
    array = mj.SensorArray(np.outer(line.indices, [0, 0.02]), wavelengths=0.04)
    covariance = trials(np.asarray(mj.Scene([-0.3, 0.05, 0.2], noise_power=0.1).covariance(line)))[1]
    estimate = mj.mesa(covariance, array, 3)
    assert estimate.info.iterations > 0
    bent = jax.tree.map(lambda leaf: leaf + 0.002 * np.eye(6, 2) if leaf.ndim else leaf, array)
    received = mj.Scene.from_angles([-40, 10, 150], 10).covariance(bent)
    np.testing.assert_allclose(mj.mesa(received, bent, 3).angles_deg, [-40, 10, 150], atol=1e-4)
    np.testing.assert_allclose(estimate.angles_deg, mj.mesa(covariance, line, 3).angles_deg, atol=1e-6)


def test_derivatives_in_positions_gains_and_covariance_match_finite_differences():
    covariance = trials(exact(mj.SensorArray(PLANE), [-60, 100]))[1]
    change = trials(exact(CIRCLE, [0]))[2]

    def outputs(x):
        array = mj.SensorArray(PLANE + x[:10].reshape(5, 2), gains=jax.numpy.exp(x[10:15] + 1j * x[15:20]))
        estimate = mj.mesa(covariance + x[20] * change, array, 2)
        return (jax.numpy.hstack([estimate.angles_deg, estimate.powers, estimate.noise_power, estimate.nll]),) * 2

    both = jax.jit(jax.jacrev(outputs, has_aux=True))  # the Jacobian, and the values
    expected = np.stack([(both(step)[1] - both(-step)[1]) / 2e-5 for step in 1e-5 * np.eye(21)], axis=1)
    np.testing.assert_allclose(both(np.zeros(21))[0], expected, rtol=1e-4, atol=1e-6)


def test_everything_exports_for_cuda_under_strict_promotion():
    array = mj.circular(4, 0.3, elevation=True)

    def job(covariance):
        estimate = mj.mesa(covariance, array, 2, num_snapshots=100, model=mj.Model.auto())
        return estimate.angles_deg.sum(), mj.standard_errors(estimate, covariance, array, 100)

    with jax.numpy_dtype_promotion("strict"):
        gradient = jax.jit(jax.vmap(jax.grad(job, has_aux=True)))
        exported = jax.export.export(gradient, platforms=["cuda"])(jax.ShapeDtypeStruct((3, 4, 4), np.complex64))
    assert {str(result.dtype) for result in exported.out_avals} == {"complex64", "float32"}
    assert not re.search("callback|lapack|geev", program := exported.mlir_module())
    assert all("HIGHEST" in line for line in program.splitlines() if "stablehlo.dot_general" in line)


def test_it_is_traced_inside_shard_map():
    mesh = jax.make_mesh((1,), ("trials",), axis_types=(jax.sharding.AxisType.Explicit,))
    split = jax.device_put(trials(exact(CIRCLE, [0])), jax.NamedSharding(mesh, jax.sharding.PartitionSpec("trials")))

    def job(covariances):
        estimate = mj.mesa(covariances, CIRCLE, 2, num_snapshots=100, model=mj.Model.auto())
        return mj.standard_errors(estimate, covariances, CIRCLE, 100), mj.count_sources(
            covariances, CIRCLE, 100, max_sources=1
        )

    assert jax.jit(job).lower(split).out_info[0].angles_deg.shape == (TRIALS, 2)


@pytest.mark.parametrize(
    "mistake, cause",
    [
        (lambda: mj.SensorArray([[0, 0], [np.nan, 1]]), r"finite.*\[1\]"),
        (lambda: mj.SensorArray([[1, 1]] * 3), r"positions.*same"),
        (lambda: mj.SensorArray(PLANE.T), "Transpose"),
        (lambda: mj.SensorArray([[0, 0], [1]]), r"positions.*row"),
        (lambda: mj.SensorArray(LINE, elevation=True), "elevation"),
        (lambda: mj.SensorArray(np.outer(LINE, [1, 2, 3]), elevation=True), "elevation"),
        (lambda: mj.SensorArray(np.outer(LINE, [0, 0, 1])), "vertical"),
        (lambda: mj.SensorArray(PLANE, wavelengths=[1, 0]), r"wavelengths.*positive"),
        (lambda: mj.SensorArray(PLANE, wavelengths=1e-5), "unit"),
        (lambda: mj.circular(10**9, 1), "limit"),
        (lambda: mj.mesa(np.eye(4), CIRCLE, 1), r"\b4\b.*\b5\b|\b5\b.*\b4\b"),
        (lambda: mj.mesa(np.eye(5), CIRCLE, 11), r"num_sources.*\b10\b"),
        (lambda: mj.mesa(np.eye(5), CIRCLE, 1, options=mj.MesaOptions.paper()), r"Paper mode.*LinearArray"),
        (lambda: mj.ss_music(np.eye(5), CIRCLE, 1), r"LinearArray.*bartlett"),
        (lambda: mj.Scene([0.1]).covariance(CIRCLE), "from_angles"),
        (lambda: mj.mesa(np.eye(3), mj.ula(3), 1, prior=mj.Prior(sector_deg=(150, 210))), r"LinearArray.*sector_deg"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(mj.InputError, match=cause):
        mistake()
