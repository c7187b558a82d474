"""Raw I/Q, and several files as the channels."""

import numpy as np
import pytest
import scipy.io

import mesa_jax as mj
from mesa_jax.io.channels import MAX_FILES


def parts(values):
    return np.stack([values.real, values.imag], axis=-1)


@pytest.mark.parametrize(
    ("suffix", "dtype", "zero", "scale"),
    [
        (".cf32", "<f4", 0, 1),
        (".CFILE", "<f4", 0, 1),
        (".fc64", "<f8", 0, 1),
        (".cs16", "<i2", 0, 2**15),
        (".sc16", "<i2", 0, 2**15),
        (".cs8", "i1", 0, 128),
        (".cu8", "u1", 127.5, 128),
    ],
)
def test_raw(tmp_path, snapshots, reads_as, monkeypatch, suffix, dtype, zero, scale):
    monkeypatch.setattr("mesa_jax.frontend.samples.PIECE_VALUES", 4 * 7)
    numbers = np.round(parts(15 * snapshots) + zero).astype(dtype)
    expected = (numbers - np.float64(zero)) @ np.array([1, 1j]) / scale
    numbers.transpose(1, 0, 2).tofile(tmp_path / f"all{suffix}")
    assert "4 interleaved channels" in reads_as(tmp_path / f"all{suffix}", expected).notes[0]
    numbers.tofile(blocks := tmp_path / f"blocks{suffix}")
    assert "4 channels, one after another" in reads_as(blocks, expected, sensor_axis=0).notes[0]
    reads_as(blocks, expected[:, 5:55], sensor_axis=0, start=5, duration=50)
    numbers[:2].tofile(blocks)
    numbers[2:].tofile(rest := tmp_path / f"rest{suffix}")
    reads_as([blocks, rest], expected, sensor_axis=0, num_channels=2)
    for m in range(4):
        numbers[m].tofile(tmp_path / f"{m}{suffix}")
    reads_as([tmp_path / f"{m}{suffix}" for m in (2, 0, 3, 1)], expected[[2, 0, 3, 1]], array=None)


def test_raw_refusals(tmp_path, snapshots):
    snapshots.T.astype("<c8").tofile(tmp_path / "a.cf32")
    with pytest.raises(mj.InputError, match=r"`array`.*`num_channels`"):
        mj.load_recording(tmp_path / "a.cf32")
    with pytest.raises(mj.InputError, match=r"7 channel.*truncated"):
        mj.load_recording(tmp_path / "a.cf32", mj.ula(7))
    with open(tmp_path / "b.cf32", "wb") as file:
        np.save(file, snapshots)
    with pytest.raises(mj.InputError, match=r"header of a \.npy file"):
        mj.load_recording(tmp_path / "b.cf32", mj.ula(4))
    with pytest.raises(mj.InputError, match=r"'\.bin'.*\.cs16.*`format="):
        mj.load_recording((tmp_path / "a.cf32").rename(tmp_path / "a.bin"), mj.ula(4))


SAVERS = {
    "npy": np.save,
    "npz": lambda path, values: np.savez(path, iq=values, rate=1.0),
    "mat": lambda path, values: scipy.io.savemat(path, {"iq": values}),
    "csv": np.savetxt,
    "txt": lambda path, values: np.savetxt(path, parts(values), header="I Q"),
    "cf64": lambda path, values: values.tofile(path),
}


def saved(folder, rows, suffixes):
    paths = [folder / f"{9 - m}.{suffix}" for m, suffix in enumerate(suffixes)]
    for path, values, suffix in zip(paths, rows, suffixes, strict=True):
        SAVERS[suffix](path, values)
    return paths


@pytest.mark.parametrize("suffixes", [*([suffix] * 4 for suffix in SAVERS), list(SAVERS)[2:]])
def test_every_format_in_the_order_given(tmp_path, snapshots, reads_as, suffixes):
    paths = saved(tmp_path, snapshots, suffixes)
    assert reads_as(paths, snapshots).notes[0] == f"Channel order: {', '.join(map(str, paths))}."


def test_files_of_several_channels(tmp_path, snapshots, reads_as):
    reads_as(saved(tmp_path, [snapshots[:3].T, snapshots[3:]], ["npy", "mat"]), snapshots)
    square = saved(tmp_path, [snapshots[:2, :2], snapshots[2:, :2]], ["npy"] * 2)
    with pytest.raises(mj.InputError, match=r"9\.npy: .*`sensor_axis`"):
        mj.load_recording(square)
    reads_as(square, snapshots[:, :2], sensor_axis=0)
    reads_as(saved(tmp_path, [snapshots], ["npy"]), snapshots)


def test_unequal_lengths_get_a_note(tmp_path, snapshots, reads_as):
    paths = saved(tmp_path, [snapshots[0], snapshots[1, :100], *snapshots[2:]], ["npy"] * 4)
    assert f"from 100 samples in {paths[1]} to 120" in reads_as(paths, snapshots[:, :100]).notes[1]


def test_wav_files_must_share_their_rate(tmp_path):
    soundfile = pytest.importorskip("soundfile")
    signals = np.random.default_rng(0).uniform(-1, 1, (4000, 3))
    paths = [tmp_path / f"mic{m}.wav" for m in range(3)]
    for path, signal in zip([*paths, tmp_path / "all.wav"], [*signals.T, signals], strict=True):
        soundfile.write(path, signal, 8000)
    np.testing.assert_allclose(mj.load_recording(paths).covariance, mj.load_recording(tmp_path / "all.wav").covariance)
    soundfile.write(paths[1], signals[:, 1], 16000)
    with pytest.raises(mj.InputError, match=r"rates differ.* 8000 Hz in \S*mic0.wav, \S*mic2.wav; 16000 Hz in \S*mic1"):
        mj.load_recording(paths)


def test_refusals_name_the_file(tmp_path, snapshots):
    paths = saved(tmp_path, [snapshots[0], snapshots[1], snapshots[2].real, snapshots[3, :0]], ["npy"] * 4)
    for message, chosen in {
        r"real in \S*7.npy": paths[:3],
        "6.npy holds no samples": paths[::3],
        "9.npy is given twice": [*paths[:2], paths[0]],
        "channel count is 2": paths[:2],
        "got none": [],
        "1 to 1,024 files; got more": paths[:1] * (MAX_FILES + 1),
    }.items():
        with pytest.raises(mj.InputError, match=message):
            mj.load_recording(chosen, mj.ula(3))


def test_frames_of_one_channel_are_not_taken_for_channels(tmp_path, snapshots, reads_as):
    paths = [tmp_path / f"{m}.csv" for m in range(4)]
    for path, values in zip(paths, snapshots, strict=True):
        rows = np.column_stack([*np.divmod(np.arange(120), 30), values])
        path.write_text("frame,sample,value\n" + "".join(f"{f.real:g},{n.real:g},{z}\n" for f, n, z in rows))
    reads_as(paths, snapshots)
