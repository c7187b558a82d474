"""WAV files whose headers misstate their size. Those past 4 GB are sparse, and only their ends are read."""

import struct
import sys

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.io.sound import read_sound

soundfile = pytest.importorskip("soundfile")

SIGNALS = np.random.default_rng(0).uniform(-0.5, 0.5, (1001, 3))
TAGS = b"LIST" + struct.pack("<I", 16) + b"INFOISFT" + struct.pack("<I", 4) + b"zzz\0"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.wav"


def written(path, subtype="PCM_16", container="WAV", endian="FILE"):
    """The header, the samples' bytes and their values."""
    soundfile.write(path, SIGNALS, 8000, subtype, endian, container)
    content = path.read_bytes()
    start = content.index(b"data") + 8
    return bytearray(content[:start]), content[start:], soundfile.read(path)[0]


def sized(header, size, order="<"):
    header[-4:] = struct.pack(f"{order}I", size % 2**32)
    header[4:8] = struct.pack(f"{order}I", size and min(size % 2**32 + len(header) - 8, 2**32 - 1))
    return header


def assert_ends_with(path, values, fault, count=None):
    stored = read_sound(path)
    assert stored.shape == (count or len(values), 3) and stored.sample_rate_hz == 8000
    np.testing.assert_array_equal(stored.read((slice(-len(values), None), slice(None))), values)
    assert [fault in note for note in stored.notes] == [True] * bool(fault)


@pytest.mark.parametrize("tags", [b"", TAGS])
@pytest.mark.parametrize(
    ("subtype", "container"), [("PCM_16", "WAV"), ("PCM_24", "WAVEX"), ("FLOAT", "WAV"), ("PCM_U8", "WAV")]
)
@pytest.mark.parametrize(
    ("size", "fault"),
    [
        (0, "never finalised"),
        (1200, "never finalised"),
        (0x7FFFF000, "placeholder"),
        (0x7FFF0000, "placeholder"),
        (0xFFFFFFFF, "placeholder"),
    ],
)
def test_unfinished_headers(path, subtype, container, size, fault, tags):
    header, samples, values = written(path, subtype, container)
    path.write_bytes(sized(header, size) + samples + tags)
    assert_ends_with(path, values, fault)


@pytest.mark.parametrize("whole", [8, 36, 36 + SIGNALS.size * 2, 0xFFFFFFFF])
def test_no_size_for_the_samples_whatever_the_size_of_the_whole(path, whole):
    header, samples, values = written(path)
    sized(header, 0)[4:8] = struct.pack("<I", whole)
    path.write_bytes(header + samples)
    assert_ends_with(path, values, "never finalised")


def test_big_endian_and_a_last_sample_cut_in_half(path):
    header, samples, values = written(path, endian="BIG")
    path.write_bytes(sized(header, 0, ">") + samples[:-3])
    assert_ends_with(path, values[:-1], "never finalised")


def test_unfinished_rf64(path):
    header, samples, values = written(path, container="RF64")
    assert_ends_with(path, values, "")
    header[20:44] = bytes(24)
    path.write_bytes(header + samples)
    assert_ends_with(path, values, "never finalised")


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24"])
@pytest.mark.parametrize(
    "after", [TAGS, TAGS[:-5], b"abcd" + struct.pack("<I", 5000) + bytes(5000), b"TAG" + bytes(125), bytes(300)]
)
def test_what_follows_the_samples_is_not_read(path, subtype, after):
    header, samples, values = written(path, subtype)
    path.write_bytes(header + samples + after)
    assert_ends_with(path, values, "")


@pytest.mark.skipif(sys.platform == "win32", reason="Files are not sparse there unless asked to be.")
@pytest.mark.parametrize("tags", [b"", TAGS])
@pytest.mark.parametrize(
    ("count", "size", "fault"),
    [
        (2**32 // 6 + 5000, None, "wrapped"),
        (2**33 // 6 + 5000, None, "wrapped"),
        (2**32 // 6 + 5000, 0xFFFFFFFF, "placeholder"),
        (2**31 // 6 + 5000, 0x7FFFEFFC, "placeholder"),
        (2**32 // 6 + 5000, 0, "never finalised"),
        (2**31 // 6 + 5000, None, ""),
    ],
)
def test_past_the_size_that_a_header_holds(path, count, size, fault, tags):
    header, samples, values = written(path)
    with path.open("wb") as file:
        file.write(sized(header, 6 * count if size is None else size))
        file.seek(len(header) + 6 * count - len(samples))
        file.write(samples + tags)
    assert_ends_with(path, values, fault, count)
    path.unlink()


def test_refusals(path):
    header, samples, _ = written(path)
    path.write_bytes(header + samples[:-6])
    with pytest.raises(mj.InputError, match=r"truncated.*6,000 .*6,006"):
        read_sound(path)
    soundfile.write(path, SIGNALS[:, 0], 8000, "IMA_ADPCM")
    content = path.read_bytes()
    start = content.index(b"data") + 8
    path.write_bytes(sized(bytearray(content[:start]), 0xFFFFFFFF) + content[start:])
    assert read_sound(path).shape[0] >= len(SIGNALS)
    path.write_bytes(sized(bytearray(content[:start]), 0) + content[start:])
    with pytest.raises(mj.InputError, match=r"never finalised.*compressed"):
        read_sound(path)
