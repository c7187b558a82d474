"""Axes, kinds, variables and bad values, which are the same for every format."""

import tracemalloc

import numpy as np
import pytest

import mesa_jax as mj


@pytest.fixture
def saved(tmp_path):
    def save(values):
        np.save(tmp_path / "data.npy", values)
        return tmp_path / "data.npy"

    return save


def covariance_of(snapshots):
    return snapshots @ snapshots.conj().mT / snapshots.shape[-1]


@pytest.mark.parametrize("array", [mj.ula(4), None])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose, np.asfortranarray, lambda x: x.astype(">c16")])
def test_either_orientation(saved, snapshots, reads_as, turn, array):
    assert reads_as(saved(turn(snapshots)), snapshots, array=array).kind == "snapshots"


@pytest.mark.parametrize("array", [mj.ula(4), None])
@pytest.mark.parametrize("shape", [(4,), (1, 4), (4, 1)])
def test_single_snapshot(saved, snapshots, reads_as, shape, array):
    reads_as(saved(snapshots[:, 0].reshape(shape)), snapshots[:, :1], array=array)


def test_fewer_snapshots_than_sensors(saved, snapshots, reads_as):
    reads_as(saved(snapshots[:, :3]), snapshots[:, :3])


@pytest.mark.parametrize("piece", [2**20, 50])
@pytest.mark.parametrize(
    ("order", "arguments"),
    [
        ((0, 1, 2), {}),
        ((0, 2, 1), {}),
        ((1, 2, 0), {}),
        ((2, 1, 0), {"frame_axis": -1}),
        ((1, 0, 2), {"frame_axis": 1}),
    ],
)
def test_stack_of_frames(saved, snapshots, reads_as, monkeypatch, order, arguments, piece):
    monkeypatch.setattr("mesa_jax.frontend.samples.PIECE_VALUES", piece)
    stack = np.stack(np.split(snapshots, 3, axis=1))
    assert "frames" in reads_as(saved(stack.transpose(order)), stack, **arguments).notes[0]


@pytest.mark.parametrize("frames", [3, 4])
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_stack_of_covariances(saved, snapshots, reads_as, order, frames):
    stack = np.stack(np.split(snapshots, frames, axis=1))
    assert reads_as(saved(covariance_of(stack).transpose(order)), stack).kind == "covariance"


def test_covariance_is_recognised_and_takes_a_count(saved, snapshots, reads_as):
    path = saved(covariance_of(snapshots))
    assert "as a covariance" in reads_as(path, snapshots, array=None).notes[0]
    assert mj.load_recording(path, num_snapshots=120).num_snapshots == 120
    reads_as(path, covariance_of(snapshots), kind="snapshots", sensor_axis=0)


def test_square_snapshots_need_an_axis(saved, snapshots, reads_as):
    path = saved(snapshots[:, :4])
    with pytest.raises(mj.InputError, match="sensor_axis=0"):
        mj.load_recording(path, mj.ula(4))
    with pytest.raises(mj.InputError, match="Hermitian"):
        mj.load_recording(path, kind="covariance")
    reads_as(path, snapshots[:, :4].T, sensor_axis=1)


@pytest.mark.parametrize("prepare", [np.asarray, covariance_of])
def test_channels_and_phase_sign(saved, snapshots, reads_as, prepare):
    expected = snapshots[[3, 0, 1]].conj()
    reads_as(saved(prepare(snapshots)), expected, array=mj.ula(4), channels=[3, 0, 1], phase_sign=-1)


def test_nan_snapshots_are_dropped_and_counted(saved, snapshots, reads_as):
    damaged = snapshots.copy()
    damaged[1, 5], damaged[2, 9] = np.nan, np.inf
    with pytest.warns(UserWarning, match=r"Dropped 2 of 120 .* channels 1, 2"):
        assert reads_as(saved(damaged), np.delete(snapshots, [5, 9], axis=1)).num_dropped == 2
    reads_as(saved(damaged), snapshots[[0, 3]], array=None, channels=[0, 3])


def test_a_lost_frame_leaves_the_others(saved, snapshots):
    stack = np.stack(np.split(snapshots, 3, axis=1))
    stack[1] = np.nan
    with pytest.warns(UserWarning, match="Dropped 40"):
        recording = mj.load_recording(saved(stack))
    assert recording.num_snapshots.tolist() == [40, 0, 40]
    np.testing.assert_allclose(recording.covariance, covariance_of(stack), atol=1e-12)


@pytest.mark.parametrize(("gain", "offset"), [(0, 0), (1e-3, 0), (0, 2 + 1j)])
def test_dead_channel_is_named(saved, snapshots, gain, offset):
    snapshots[2] = gain * snapshots[2] + offset
    with pytest.warns(UserWarning, match="Dead channel 2"):
        assert mj.load_recording(saved(snapshots), channels=[1, 2, 3]).dead_channels == (2,)


def test_real_covariance_draws_a_warning(saved, snapshots):
    with pytest.warns(UserWarning, match="mirror"):
        mj.load_recording(saved(covariance_of(snapshots).real))


def arcsine_law(snapshots):
    signs = covariance_of(np.sign(snapshots.real) + 1j * np.sign(snapshots.imag)) / 2
    return np.sin(np.pi / 2 * signs.real) + 1j * np.sin(np.pi / 2 * signs.imag)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: covariance_of(x) * (1 - np.eye(6)),
        lambda x: np.where(np.eye(6), np.nan, covariance_of(x)),
        lambda x: covariance_of(x) - 0.02 * np.eye(6),
        arcsine_law,
    ],
)
def test_an_indefinite_covariance_gets_its_noise_back(spoil):
    draws, steering = np.random.default_rng(0).normal(size=(7, 60, 2)) @ np.array([1, 1j]), np.exp(2j * np.arange(6))
    snapshots = np.outer(steering, draws[0]) + 0.1 * draws[1:]
    recording = mj.load_recording(np.stack([spoil(snapshots), covariance_of(snapshots)]), num_snapshots=60)
    values, vectors = np.linalg.eigh(recording.covariance[0])
    assert "Repaired" in recording.notes[-1] and abs(vectors[:, -1] @ steering.conj()) ** 2 > 0.99 * 6
    assert 0 < values[-2] < 3 * values[0] < values[-1] / 3  # as for one source in white noise
    np.testing.assert_array_equal(recording.covariance[1], covariance_of(snapshots))


def test_a_covariance_with_no_diagonal_shows_its_dead_channel(snapshots):
    snapshots[2] *= 1e-3
    with pytest.warns(UserWarning, match="Dead channel 2"):
        mj.load_recording(covariance_of(snapshots) * (1 - np.eye(4)))


def test_real_pairs_on_request(saved, snapshots, reads_as):
    reads_as(saved(np.stack([snapshots.real, snapshots.imag], axis=-1)), snapshots, columns="real-imag")
    reads_as(saved(np.hstack([snapshots.T.real, snapshots.T.imag])), snapshots, columns="reals-imags")


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (np.real, {}, "mirror image"),
        (lambda x: x.real + 0j, {}, "mirror image"),
        (lambda x: x[:3], {}, "4 sensors.* 3 x 120"),
        (lambda x: x[:, :0], {}, "empty"),
        (lambda x: x.reshape(4, 2, 2, 30), {}, "1 to 3 axes"),
        (lambda x: 0 * x, {}, "zero"),
        (lambda x: 1e200 * x, {}, "overflow"),
        (lambda x: x * np.array([[1], [np.nan], [1], [1]]), {}, "Dead channel 1 .*channels=0,2,3"),
        (lambda x: np.nan * x, {}, "NaN .* channels 0, 1, 2, 3"),
        (lambda x: -covariance_of(x), {}, "negative eigenvalue"),
        (np.asarray, {"channels": [0, 4]}, "channel 4.*`channels`"),
        (np.asarray, {"channels": [1, 1]}, r"`channels` .*\[1, 1\]"),
        (np.asarray, {"channels": [1]}, "two channels"),
        (np.asarray, {"sensor_axis": 1}, "axis 1 .* has length 120"),
        (np.asarray, {"sensor_axis": 2}, "`sensor_axis` .* got 2"),
        (np.asarray, {"phase_sign": 0}, "phase_sign"),
        (np.asarray, {"variable": "x"}, "`variable`"),
        (np.asarray, {"columns": "mag-deg"}, "`columns`"),
    ],
)
def test_refusals(saved, snapshots, change, arguments, message):
    with pytest.raises(mj.InputError, match=message):
        mj.load_recording(saved(change(snapshots)), mj.ula(4), **arguments)


def test_memory_does_not_grow_with_length(saved, snapshots, monkeypatch):
    monkeypatch.setattr("mesa_jax.frontend.samples.PIECE_VALUES", 2**13)
    path = saved(np.tile(np.hstack([snapshots, -snapshots]), 1000))
    mj.load_recording(path)  # which imports what it needs
    tracemalloc.start()
    try:
        mj.load_recording(path)
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 10
    finally:
        tracemalloc.stop()
