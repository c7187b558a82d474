"""Files as recorders and other direction-finding tools write them."""

import io
import struct
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io

import mesa_jax as mj
from mesa_jax.io import text_samples
from mesa_jax.io.positions import read_positions
from mesa_jax.io.readers import Request, open_recording

soundfile, h5py = pytest.importorskip("soundfile"), pytest.importorskip("h5py")
NUMBERS = np.random.default_rng(0).integers(-(2**22), 2**22, (500, 3)).astype("<i4")


def samples_in(path, **how):
    with open_recording([str(path)], Request(**how)) as stored:
        return stored.read((slice(0, stored.shape[0]), slice(None)))


def wav(content, block, bits, signature=b"RIFF"):
    long = b"ds64" + struct.pack("<IQQQI", 28, 0, len(content), 0, 0) if signature == b"BW64" else b""
    form = b"fmt " + struct.pack("<IHHIIHH", 16, 1, 3, 8000, 8000 * block, block, bits)
    size = struct.pack("<I", 2**32 - 1 if long else len(content))
    return signature + size + b"WAVE" + long + form + b"data" + size + content


PACKED = NUMBERS.view("u1").reshape(-1, 4)[:, :3]


@pytest.mark.parametrize(
    "content",
    [
        wav(NUMBERS.tobytes(), 12, 24),
        wav((NUMBERS & 0xFFFFFF).tobytes(), 12, 24),
        wav((NUMBERS << 8).tobytes(), 12, 24),
        wav(PACKED.tobytes(), 9, 24, b"BW64"),
    ],
    ids=["sign extended", "padded with zeros", "in the high bytes", "BW64"],
)
def test_24_bits_in_any_slot(tmp_path, content):
    (tmp_path / "a.wav").write_bytes(content)
    np.testing.assert_array_equal(samples_in(tmp_path / "a.wav"), NUMBERS / 2**23)


@pytest.mark.parametrize("name", ["a.flac", "a.w64", "a.aiff", "a.caf"])
def test_other_sound_files(tmp_path, name):
    soundfile.write(tmp_path / name, NUMBERS << 8, 8000, "PCM_24")
    np.testing.assert_array_equal(samples_in(tmp_path / name), NUMBERS / 2**23)


def test_a_truncated_flac_is_refused(tmp_path):
    soundfile.write(tmp_path / "a.flac", np.tile(NUMBERS << 8, (30, 1)), 8000, "PCM_24")
    (tmp_path / "a.flac").write_bytes((tmp_path / "a.flac").read_bytes()[:-9000])
    with pytest.raises(mj.InputError, match="truncated"):
        mj.load_recording(tmp_path / "a.flac")


@pytest.mark.parametrize(
    ("name", "values", "step"),
    [
        ("s16le", (NUMBERS >> 8).astype("<i2"), 2**-15),
        ("S16_BE", (NUMBERS >> 8).astype(">i2"), 2**-15),
        ("u8", ((NUMBERS >> 16) + 128).astype("u1"), 2**-7),
        ("s24le", PACKED, 0),
        ("S24_3BE", PACKED[:, ::-1], 0),
        ("S24_LE", NUMBERS & 0xFFFFFF, 0),
        ("int32", NUMBERS << 8, 0),
        ("FLOAT_LE", (NUMBERS / 2**23).astype("<f4"), 0),
        ("f64be", (NUMBERS / 2**23).astype(">f8"), 0),
    ],
)
def test_raw_pcm(tmp_path, name, values, step):
    (tmp_path / "a.pcm").write_bytes(values.tobytes())
    np.testing.assert_allclose(samples_in(tmp_path / "a.pcm", format=name, num_sensors=3), NUMBERS / 2**23, atol=step)


def test_format_names_iq_too_and_refuses_what_it_cannot_be(tmp_path, snapshots, reads_as):
    snapshots.T.tofile(tmp_path / "a.bin")
    reads_as(tmp_path / "a.bin", snapshots, format="cf64_le")
    reads_as(tmp_path / "a.bin", snapshots[2:], format="fc64", channels=[2, 3], num_channels=4)
    with pytest.raises(mj.InputError, match="`num_channels`"):
        mj.load_recording(tmp_path / "a.bin", mj.ula(2), format="cf64", channels=[2, 3])
    with pytest.raises(mj.InputError, match="such as u8, s16le"):
        mj.load_recording(tmp_path / "a.bin", mj.ula(4), format="s12le")
    (tmp_path / "a.wav").write_bytes(wav(NUMBERS.tobytes(), 12, 24))
    with pytest.raises(mj.InputError, match=r"header of a \.wav file"):
        mj.load_recording(tmp_path / "a.wav", mj.ula(3), format="s16le")


@pytest.mark.parametrize(("channels", "sensors"), [([3, 1, 2], (0, 1, 2)), ([0, 1, 2], (0, 1, 2))])
def test_the_array_may_describe_the_chosen_channels_alone(tmp_path, snapshots, reads_as, channels, sensors):
    np.savez(tmp_path / "a.npz", iq=snapshots, times=np.arange(120))
    assert reads_as(tmp_path / "a.npz", snapshots[channels], channels=channels).sensors == sensors
    assert mj.load_recording(tmp_path / "a.npz", mj.ula(4), channels=channels).sensors == tuple(channels)


@pytest.mark.parametrize("name", ["a.mat", "a.h5"])
@pytest.mark.parametrize("mark", [None, "MATLAB_class", "OCTAVE_NEW_FORMAT"])
def test_hdf5_is_reversed_only_if_marked(tmp_path, snapshots, reads_as, name, mark):
    covariance = snapshots @ snapshots.conj().T / 120
    with h5py.File(tmp_path / name, "w") as file:
        file["run/R"], file["flags"] = covariance.T if mark else covariance, np.ones((4, 4), bool)
        file["run"].attrs[mark or "remark"] = 1
    reads_as(tmp_path / name, snapshots)
    reads_as(tmp_path / name, snapshots, variable="run.R" if mark else "/run/R")


def test_hdf5_gives_its_rate_and_keeps_to_limits(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time_data"] = NUMBERS
        file["time_data"].attrs["sample_freq"] = 51200.0
        file.create_dataset("hollow", (10**12, 3), "f8", chunks=(100, 3))
        file.create_dataset("outside", (9, 3), "u1", external=str(tmp_path / "other"))
    assert "51200 Hz" in mj.load_recording(tmp_path / "a.h5", variable="time_data").notes[-1]
    for variable, message in (("hollow", "hardly any"), ("outside", "no numeric variable")):
        with pytest.raises(mj.InputError, match=message):
            mj.load_recording(tmp_path / "a.h5", variable=variable, sample_rate_hz=8000)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["loop"] = file["/"]
    with pytest.raises(mj.InputError, match="over 32 levels"):
        mj.load_recording(tmp_path / "a.h5")


def test_logical_arrays_are_no_candidates(tmp_path):
    mask = NUMBERS > 0
    scipy.io.savemat(tmp_path / "a.mat", {"mask": mask, "run": {"valid": mask, "x": (NUMBERS >> 16).astype("u1")}})
    assert "run.x" in mj.load_recording(tmp_path / "a.mat", sample_rate_hz=8000).notes[0]


@pytest.mark.parametrize("packing", ["gz", "xz", "bz2", "zip"])
def test_compressed_sigmf(tmp_path, snapshots, reads_as, monkeypatch, packing):
    path = tmp_path / f"a.sigmf.{packing}"
    meta = b'{"global": {"core:datatype": "cf64_le", "core:num_channels": 4}}'
    with zipfile.ZipFile(path, "w", 8) if packing == "zip" else tarfile.open(path, f"w:{packing}") as archive:
        for name, content in {"../a/a.sigmf-data": snapshots.T.tobytes(), "../a/a.sigmf-meta": meta}.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.writestr(name, content) if packing == "zip" else archive.addfile(entry, io.BytesIO(content))
    reads_as(path, snapshots)
    with monkeypatch.context() as patch:
        patch.setattr("mesa_jax.io.sigmf_collection.MAX_LOADED_BYTES", 5000)
        with pytest.raises(mj.InputError, match=r"above the limit.*Unpack it first"):
            mj.load_recording(path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(mj.InputError, match="truncated"):
        mj.load_recording(path)


XML = '<MicArray name="é"><pos Name="1" x="\t0.1" y="0,2" z="0"/><pos X="-1e-1" Y="0"/></MicArray>'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_acoular_positions(tmp_path, encoding):
    (tmp_path / "a.XML").write_text(f'\n<?xml version="1.0" encoding="utf-8"?>{XML}', encoding)
    values, unit = read_positions(tmp_path / "a.XML")
    assert (values.tolist(), unit) == ([[0.1, 0.2, 0], [-0.1, 0, 0]], 1)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xml", f'<!DOCTYPE a [<!ENTITY b "c">]>{XML}', "entity"),
        ("a.xml", "<a>" * 99, "nested"),
        ("a.xml", XML[:-5], "truncated"),
        ("a.xml", XML.replace("-1e-1", "far"), "x='far' is not a position"),
        ("a.xml", "<a/>", "no sensor"),
        ("a.csv", "name,lat,lon\nA,50.1,\nB,50.2,\n", "one of longitude"),
        ("a.csv", "lat\n50.1\n50.2\n", "one of longitude"),
        ("a.csv", "lat,lon\n120,10\n120.1,10\n", "swapped"),
        ("a.csv", "lat,lon\n50.1N,10.2E\n50.2N,10.1E\n", "decimal degrees"),
    ],
)
def test_bad_positions(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(mj.InputError, match=message):
        read_positions(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        "station,latitude,longitude\nA,45,10\nB,45,10.001\nC,45.001,10\n",
        "Lon (deg);Lat (deg)\n179,9995;45,0\n-179,9995;45,0\n179,9995;45,001\n",
        "lat_N,lon_W,elevation (ft)\ndeg,deg,ft\n45,70.001,10\n45,70,10\n45.001,70.001,20\n",
    ],
)
def test_latitude_and_longitude(tmp_path, text):
    """At 45 degrees, a degree is 78,847 m towards the east and 111,132 m towards the north."""
    (tmp_path / "a.csv").write_text(text)
    values, unit = read_positions(tmp_path / "a.csv")
    expected = np.array([[78.847, 0, 0], [0, 111.132, 3.048]])[:, : 2 + ("ft" in text)]
    np.testing.assert_allclose(unit * (values[1:] - values[0]), expected, atol=2e-3)


@pytest.mark.parametrize("line", ["1,x", "1 2", "1,2,3,x\n1,2,3,4", "1j,2j", "#"])
def test_a_long_bad_text_is_refused_on_a_sample_of_its_lines(tmp_path, monkeypatch, line):
    sizes, read_table = [], text_samples.read_table
    monkeypatch.setattr(
        text_samples, "read_table", lambda lines, *more: sizes.append(len(lines.text)) or read_table(lines, *more)
    )
    (tmp_path / "a.csv").write_text(f"{line}\n" * 300_000)
    with pytest.raises(mj.InputError, match=r"real|not a number|2 channel|empty"):
        mj.load_recording(tmp_path / "a.csv", mj.ula(4))
    assert max(sizes) < 30_000


@pytest.mark.parametrize("heading", ["", "n,mic,re,im\n"])
def test_a_long_table_sorted_by_channel_passes_that_sample(tmp_path, snapshots, reads_as, monkeypatch, heading):
    monkeypatch.setattr("mesa_jax.io.text_cells.FIRST_LINES", 60)
    monkeypatch.setattr("mesa_jax.io.text_cells.MAX_SENSORS", 40)
    cell = "{0.real},{0.imag}" if heading else "{0}"
    rows = [f"{n},{m},{cell.format(value)}\n" for (m, n), value in np.ndenumerate(snapshots)]
    (tmp_path / "a.csv").write_text(heading + "".join(rows))
    reads_as(tmp_path / "a.csv", snapshots)
