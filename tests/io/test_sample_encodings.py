"""Each encoding of a sample, in sound files and in raw ones, gives the same values."""

import struct

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.io.readers import Request, open_recording

soundfile = pytest.importorskip("soundfile")
NUMBERS = np.random.default_rng(0).integers(-(2**22), 2**22, (500, 3)).astype("<i4")


def samples_in(path, **options):
    with open_recording([str(path)], Request(**options)) as stored:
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
    with pytest.raises(mj.InputError, match=r"`format`.*s12le"):
        mj.load_recording(tmp_path / "a.bin", mj.ula(4), format="s12le")
    (tmp_path / "a.wav").write_bytes(wav(NUMBERS.tobytes(), 12, 24))
    with pytest.raises(mj.InputError, match=r"header of a \.wav file"):
        mj.load_recording(tmp_path / "a.wav", mj.ula(3), format="s16le")
