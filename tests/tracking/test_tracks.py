"""Tracks of simulated scenes. Those on the circle are one batch, which compiles once."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.model.normalisation import manifold_for
from mesa_jax.model.point import Point, apply_change, per_unknown
from mesa_jax.model.prior import Prior
from mesa_jax.solver.problem import Prediction, pose
from mesa_jax.solver.scoring import expand

pytestmark = pytest.mark.usefixtures("unoptimised")
CIRCLE, SNAPSHOTS, TIME = mj.circular(6, 0.5), 40, np.arange(60.0)


def between(first, last, angles):
    return np.where((first <= TIME) & (last > TIME), angles, np.nan)


# Each scene's paths, NaN where a source is off.
SCENES = {
    "crossing": [160 + 0.7 * TIME, 200 - 0.6 * TIME, between(15, 40, 20)],
    "pause": [np.where((TIME < 20) | (TIME >= 32), 0.4 * TIME, np.nan)],
    "return": [np.where((TIME < 15) | (TIME >= 45), 50.0, np.nan)],
    "stop": [0 * TIME, between(0, 30, 18)],
    "turns": [between(0, 12, 0), between(12, 24, 90), between(24, 36, 180), between(36, 48, -90), between(48, 60, 45)],
    "burst": [between(30, 31, 70)],
    "reflection": [0.5 * TIME - 30, 60 - 0.2 * TIME],
    "noise": [TIME * np.nan],
}


def covariances_of(steering, paths, rng, amplitude=2.0, snapshots=SNAPSHOTS, reflection=None):
    def gaussian(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5

    angles = np.stack(paths, axis=1)
    signals = amplitude * np.isfinite(angles)[..., None] * gaussian(*angles.shape, snapshots)
    if reflection is not None:
        signals[:, 1] = reflection * signals[:, 0]
    vectors = steering(np.deg2rad(np.nan_to_num(angles)))
    values = vectors @ signals + gaussian(*vectors.shape[:2], snapshots)
    return values @ values.mT.conj() / snapshots


def round_circle(radians):
    return np.exp(1j * np.pi * np.cos(radians[:, None] - np.arange(6)[None, :, None] * np.pi / 3))


@pytest.fixture(scope="module")
def tracked():
    rng = np.random.default_rng(0)
    scenes = {
        name: covariances_of(round_circle, paths, rng, reflection=0.6j if name == "reflection" else None)
        for name, paths in SCENES.items()
    }
    scenes["holes"] = scenes["crossing"] * np.select([TIME == 10, TIME == 11], [0, np.nan], 1)[:, None, None]
    scenes["cut"] = np.where((TIME < 30)[:, None, None], scenes["crossing"], scenes["noise"])
    moments = [covariances_of(round_circle, [3 * (TIME + lag) - 90], rng, 30, 8) for lag in np.linspace(-0.4, 0.4, 5)]
    scenes["smeared"] = np.mean(moments, axis=0)
    scenes["loud"] = 1e12 * scenes["crossing"]
    tracks = jax.device_get(
        mj.track(np.stack(list(scenes.values())), CIRCLE, SNAPSHOTS, model=mj.Model(correlation=True))
    )
    return {name: jax.tree.map(lambda leaf, at=at: leaf[at], tracks) for at, name in enumerate(scenes)}


def path_of(tracks, number):
    own = tracks.ids == number
    return np.where(own.any(1), np.where(own, tracks.angles_deg, 0).sum(1), np.nan)


def errors_of(tracks, paths):
    """Each track against the path on which it begins."""
    every = [(path_of(tracks, number) - np.stack(paths) + 180) % 360 - 180 for number in range(tracks.ids.max() + 1)]
    return np.stack([gaps[np.nanargmin(np.abs(gaps[:, np.isfinite(gaps).any(0).argmax()]))] for gaps in every])


def frames_of(tracks, number):
    return np.flatnonzero((tracks.ids == number).any(1)).tolist()


def test_ids_last_through_a_crossing_at_180_degrees(tracked):
    tracks = tracked["crossing"]
    errors = errors_of(tracks, SCENES["crossing"])
    assert len(errors) == 3 and np.nanmax(np.abs(errors)) < 4
    assert frames_of(tracks, 0) == frames_of(tracks, 1) == list(range(1, 60))
    assert frames_of(tracks, 2) == list(range(16, 40))
    assert np.nanmean(errors**2) ** 0.5 == pytest.approx(np.nanmean(tracks.errors_deg**2) ** 0.5, rel=0.5)
    assert np.nanmedian(tracks.powers) == pytest.approx(4, rel=0.1) and np.nanmax(np.abs(tracks.angles_deg)) <= 180
    for field in (tracks.angles_deg, tracks.errors_deg, tracks.powers):
        assert np.array_equal(np.isnan(field), tracks.ids < 0)


def test_a_pause_keeps_the_id_and_a_long_absence_does_not(tracked):
    assert frames_of(tracked["pause"], 0) == [*range(1, 20), *range(32, 60)]
    assert [frames_of(tracked["return"], number) for number in (0, 1)] == [list(range(1, 15)), list(range(46, 60))]


def test_a_source_that_stops_in_another_s_lobe_is_no_longer_reported(tracked):
    assert tracked["stop"].ids.max() == 1 and ((tracked["stop"].ids[32:] >= 0).sum(1) == 1).all()


def test_more_emitters_than_slots_may_take_turns(tracked):
    assert [frames_of(tracked["turns"], number) for number in range(5)] == [
        list(range(12 * number + 1, 12 * number + 12)) for number in range(5)
    ]


def test_noise_a_burst_and_a_reflection_make_no_track(tracked):
    assert tracked["noise"].ids.max() == tracked["burst"].ids.max() == -1
    assert tracked["reflection"].ids.max() == 0 and len(frames_of(tracked["reflection"], 0)) > 55
    assert np.nanmax(np.abs(path_of(tracked["reflection"], 0) - SCENES["reflection"][0])) < 3


def test_a_loud_source_that_moves_within_a_frame_is_one_track(tracked):
    assert tracked["smeared"].ids.max() == 0 and np.nanmedian(tracked["smeared"].powers) == pytest.approx(900, rel=0.1)
    assert np.abs(path_of(tracked["smeared"], 0) - 3 * TIME + 90)[2:].max() < 0.6


def test_bad_frames_are_skipped(tracked):
    holes, whole = tracked["holes"], tracked["crossing"]
    assert (holes.ids[10:12] == -1).all() and np.array_equal(holes.ids[12:], whole.ids[12:])
    np.testing.assert_allclose(holes.angles_deg[50:], whole.angles_deg[50:], atol=0.5)


def test_no_frame_depends_on_later_ones_or_on_the_scale(tracked):
    np.testing.assert_allclose(tracked["cut"].angles_deg[:30], tracked["crossing"].angles_deg[:30], atol=1e-6)
    np.testing.assert_allclose(tracked["loud"].angles_deg, tracked["crossing"].angles_deg, atol=1e-3)


def test_step_follows_more_emitters_than_sensors_in_a_scan_in_single_precision():
    array, paths = mj.mra(6), [angle + 0.05 * TIME for angle in np.linspace(-55, 50, 7)]

    def along_line(radians):
        return np.exp(1j * np.pi * np.array(array.indices)[None, :, None] * np.sin(radians)[:, None])

    covariances = covariances_of(along_line, paths, np.random.default_rng(1), 3, 100).astype(np.complex64)
    _, tracks = jax.lax.scan(
        lambda state, one: mj.tracking.step(state, one, 100), mj.tracking.init(array, 7), covariances
    )
    assert tracks.angles_deg.dtype == jnp.float32 and (tracks.ids[10:] == tracks.ids[-1:]).all()
    np.testing.assert_allclose(np.sort(tracks.angles_deg[10:]), np.stack(paths, axis=1)[10:], atol=0.6)


def test_the_prediction_s_gradient_is_that_of_its_penalty():
    array = mj.circular(4, 0.3, wavelengths=[1.0, 1.3], elevation=True)
    units = np.array([[0.8, 0, 0.6], [0.6, 0.48, 0.64], [0, 0.6, 0.8]])[..., None]
    point = Point(units, np.ones((3, 1), bool), np.array([[1.0, 2], [0.5, 0.2], [1, 1]]), np.ones(2))
    weights, bonus = np.arange(1.0, 7).reshape(2, 3, 1), np.array([[1.0], [1], [1e-4]])  # the third has strayed
    prediction = Prediction(units, weights, bonus, np.array([[1.0], [2], [0]]), np.array([[0.5], [0.3]]))

    @jax.jit
    def slopes(change):
        problem = pose(jnp.stack([jnp.eye(4) + 0j] * 2, -1), manifold_for(array, mj.Model(), float), Prior(), 10)
        problem, here = dataclasses.replace(problem, prediction=prediction), apply_change(point, change, change[:, :1])
        ends = [
            expand(problem, apply_change(here, way * 1e-6 * change, way * 1e-6 * change[:, :1])).value
            for way in (-1, 1)
        ]
        return (ends[1] - ends[0]) / 2e-6, jnp.sum(expand(problem, here).gradient * change)

    measured, stated = slopes(per_unknown(point, 0.1, angles=np.linspace(-0.2, 0.2, 6)[:, None]))
    assert float(stated) == pytest.approx(float(measured), rel=1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mj.track(np.eye(6), CIRCLE, 40), r"track.*frames"),
        (lambda: mj.track(np.zeros((3, 6, 6)), CIRCLE, [40, 40]), "num_snapshots"),
        (lambda: mj.track(np.zeros((3, 6, 6)), CIRCLE, None), "num_snapshots"),
        (lambda: mj.track(np.zeros((3, 6, 6)), CIRCLE, 40, frame_seconds=0), "frame_seconds"),
        (lambda: mj.tracking.init(CIRCLE, 1000), "max_sources"),
        (lambda: mj.tracking.step(mj.tracking.init(CIRCLE), np.zeros((3, 6, 6)), 40), r"step.*frame"),
        (lambda: mj.tracking.step(CIRCLE, np.eye(6), 40), "tracking.init"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(mj.InputError, match=cause):
        call()
