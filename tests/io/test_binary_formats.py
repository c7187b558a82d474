"""Files written by each format's own library, whole and damaged."""

import pickle
import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import mesa_jax as mj
from mesa_jax.io import stored
from mesa_jax.io.hdf5 import open_hdf5


def save_v73(path, **variables):
    """As MATLAB does: axes reversed, complex values as records, and a header before the HDF5."""
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[name] = np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")
        file["label"] = np.array([[97], [98], [99], [100]], np.uint16)
        file["label"].attrs["MATLAB_int_decode"] = 2
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_npz(path, **variables):
    with open(path, "wb") as file:
        np.savez_compressed(file, **variables)


NUMBERS = np.random.default_rng(0).integers(-(2**22), 2**22, (500, 3)).astype("<i4")
NAMED = [
    ("data.npz", save_npz),
    ("DATA.NPZ", save_npz),
    ("data.mat", lambda path, **variables: scipy.io.savemat(path, variables)),
    ("data.mat", lambda path, **variables: scipy.io.savemat(path, variables, do_compression=True)),
    ("DATA.MAT", save_v73),
]


@pytest.mark.parametrize(("name", "save"), NAMED)
def test_variables(tmp_path, snapshots, reads_as, name, save):
    path, covariance = tmp_path / name, snapshots @ snapshots.conj().T / 120
    save(path, iq=snapshots, other=snapshots[:3, :5])
    assert "iq" in reads_as(path, snapshots).notes[0]
    save(path, iq=snapshots.T, R=covariance)
    with pytest.raises(mj.InputError, match=r"iq \(120 x 4 complex\).*`variable`"):
        mj.load_recording(path, mj.ula(4))
    with pytest.raises(mj.InputError, match=r"no numeric variable 'x'.*R \(4 x 4"):
        mj.load_recording(path, variable="x")
    with pytest.raises(mj.InputError, match=r"5 sensors.*`variable`"):
        mj.load_recording(path, mj.ula(5))
    reads_as(path, snapshots, variable="R")  # A transposed read would give its conjugate.


@pytest.mark.parametrize(("name", "save"), [*NAMED, ("data.npy", lambda path, iq: np.save(path, iq))])
@pytest.mark.parametrize("share", [0, 0.005, 0.1, 0.5, 0.99])
def test_truncated(tmp_path, snapshots, name, save, share):
    path = tmp_path / name
    save(path, iq=snapshots)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(mj.InputError, match=r"truncated|empty"):
        mj.load_recording(path)


def test_structures_cells_and_real_companions(tmp_path, snapshots, reads_as):
    cells = np.array(["text", snapshots[:3]], object)
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"iq": snapshots, "positions": np.arange(4.0)}, "c": cells})
    assert "run.iq" in reads_as(tmp_path / "a.mat", snapshots).notes[0]
    reads_as(tmp_path / "a.mat", snapshots[:3], variable="c{2}")


def test_version_7_3_structures_and_cells(tmp_path, snapshots, reads_as):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "a.mat"
    save_v73(path, **{"run/iq": snapshots}, **{f"#refs#/{count}": snapshots[:3, :count] for count in (10, 20, 30, 40)})
    with h5py.File(path, "r+") as file:
        references = np.array([file[f"#refs#/{count}"].ref for count in (10, 20, 30, 40)], h5py.ref_dtype)
        file["run/c"], file["runs/iq"] = references.reshape(2, 2), references[2:, None]
        file["run/c"].attrs["MATLAB_class"] = np.bytes_("cell")
        file["elsewhere"] = h5py.ExternalLink("absent.mat", "iq")
    assert "run.iq" in reads_as(path, snapshots).notes[0]
    reads_as(path, snapshots[:3, :20], variable="run.c{2}")
    reads_as(path, snapshots[:3, :40], variable="runs(2).iq")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path, snapshots, reads_as):
    trap = np.array([Trap(tmp_path / "ran")])
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "b.npz", trap=trap)
    for name in ("c.npy", "d.pkl"):
        (tmp_path / name).write_bytes(pickle.dumps(trap))
    for name in ("a.npy", "b.npz", "c.npy", "d.pkl"):
        with pytest.raises(mj.InputError, match=r"[Pp]ickle"):
            mj.load_recording(tmp_path / name)
    np.savez(tmp_path / "e.npz", trap=trap, iq=snapshots)
    reads_as(tmp_path / "e.npz", snapshots)
    assert not (tmp_path / "ran").exists()


def test_appended_arrays_are_not_ignored(tmp_path, snapshots):
    with open(tmp_path / "a.npy", "wb") as file:
        np.save(file, snapshots)
        np.save(file, snapshots)
    with pytest.raises(mj.InputError, match="after the array"):
        mj.load_recording(tmp_path / "a.npy")


@pytest.mark.parametrize(("name", "save"), [NAMED[0], NAMED[3]])
def test_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch, name, save):
    save(tmp_path / name, iq=np.full((4, 10**5), 1j))
    monkeypatch.setattr(stored, "MAX_LOADED_BYTES", 10**6)
    with pytest.raises(mj.InputError, match="limit of 1 MB"):
        mj.load_recording(tmp_path / name)


@pytest.mark.parametrize(("name", "package"), [("a.wav", "soundfile"), ("a.sigmf", "sigmf"), ("a.mat", "h5py")])
def test_missing_extra(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).write_bytes(b"MATLAB 7.3")
    with pytest.raises(ModuleNotFoundError, match=f"'io' extra.*pip install {package}"):
        mj.load_recording(tmp_path / name)


def test_not_a_recording(tmp_path):
    (tmp_path / "a.xlsx").write_bytes(b"PK")
    with pytest.raises(mj.InputError, match="as CSV"):
        mj.load_recording(tmp_path / "a.xlsx")
    with pytest.raises(mj.InputError, match="a folder"):
        mj.load_recording(tmp_path)
    with pytest.raises(FileNotFoundError):
        mj.load_recording(tmp_path / "absent.npy")


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(matlab_class, *parts):
    return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))


def matlab_object(name, kind):
    """MATLAB keeps only a reference here, with no shape, and the contents in a nameless variable at the end."""
    reference = matrix(13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), element(6, bytes(24)))
    return matrix(17, element(1, name), element(1, b"MCOS"), element(1, kind), reference)


@pytest.mark.parametrize("is_compressed", [False, True])
def test_objects_beside_the_samples(tmp_path, snapshots, reads_as, is_compressed):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"iq": snapshots}, do_compression=is_compressed)
    header, samples = path.read_bytes()[:128], path.read_bytes()[128:]
    fields = element(5, struct.pack("<i", 8)), element(1, b"when".ljust(8, b"\0")), matlab_object(b"", b"datetime")
    others = [
        matlab_object(b"label", b"string"),
        matlab_object(b"log", b"table"),
        matrix(2, element(5, struct.pack("<ii", 1, 1)), element(1, b"run"), *fields),
        matrix(9, element(5, struct.pack("<ii", 4, 8)), element(1, b""), element(2, bytes(32))),
    ]
    if is_compressed:
        others = [struct.pack("<II", 15, len(packed)) + packed for packed in map(zlib.compress, others)]
    path.write_bytes(header + others[0] + samples + b"".join(others[1:]))
    reads_as(path, snapshots)
    path.write_bytes(header + b"".join(others))
    with pytest.raises(mj.InputError, match=r"no numeric array.*table2array"):
        mj.load_recording(path)


def test_matlab_version_4(tmp_path, snapshots, reads_as):
    scipy.io.savemat(tmp_path / "a.mat", {"iq": snapshots, "label": "roof"}, format="4")
    reads_as(tmp_path / "a.mat", snapshots)


@pytest.mark.parametrize(("channels", "sensors"), [([3, 1, 2], (0, 1, 2)), ([0, 1, 2], (0, 1, 2))])
def test_the_array_may_describe_the_chosen_channels_alone(tmp_path, snapshots, reads_as, channels, sensors):
    np.savez(tmp_path / "a.npz", iq=snapshots, times=np.arange(120))
    assert reads_as(tmp_path / "a.npz", snapshots[channels], channels=channels).sensors == sensors
    assert mj.load_recording(tmp_path / "a.npz", mj.ula(4), channels=channels).sensors == tuple(channels)


@pytest.mark.parametrize("name", ["a.mat", "a.h5"])
@pytest.mark.parametrize("mark", [None, "MATLAB_class", "OCTAVE_NEW_FORMAT"])
def test_hdf5_is_reversed_only_if_marked(tmp_path, snapshots, reads_as, name, mark):
    h5py, covariance = pytest.importorskip("h5py"), snapshots @ snapshots.conj().T / 120
    with h5py.File(tmp_path / name, "w") as file:
        file["run/R"], file["flags"] = covariance.T if mark else covariance, np.ones((4, 4), bool)
        file["run"].attrs[mark or "remark"] = 1
    reads_as(tmp_path / name, snapshots)
    reads_as(tmp_path / name, snapshots, variable="run.R" if mark else "/run/R")


def test_hdf5_gives_its_rate_and_keeps_to_limits(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time_data"] = NUMBERS
        file["time_data"].attrs["sample_freq"] = 51200.0
        file.create_dataset("hollow", (10**12, 3), "f8", chunks=(100, 3))
        file.create_dataset("outside", (9, 3), "u1", external=str(tmp_path / "other"))
    assert "51200 Hz" in mj.load_recording(tmp_path / "a.h5", variable="time_data").notes[-1]
    for variable, message in (("hollow", "hollow .*written"), ("outside", "variable 'outside'")):
        with pytest.raises(mj.InputError, match=message):
            mj.load_recording(tmp_path / "a.h5", variable=variable, sample_rate_hz=8000)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["loop"] = file["/"]
    with pytest.raises(mj.InputError, match="32 levels"):
        mj.load_recording(tmp_path / "a.h5")


def test_logical_arrays_are_no_candidates(tmp_path):
    mask = NUMBERS > 0
    scipy.io.savemat(tmp_path / "a.mat", {"mask": mask, "run": {"valid": mask, "x": (NUMBERS >> 16).astype("u1")}})
    assert "run.x" in mj.load_recording(tmp_path / "a.mat", sample_rate_hz=8000).notes[0]


@pytest.mark.parametrize("chunks", [(1, 120), (1, 50), (3, 31)])
@pytest.mark.parametrize("is_turned", [False, True])
def test_large_compressed_chunks_are_not_unpacked_for_each_piece(
    tmp_path, snapshots, reads_as, monkeypatch, chunks, is_turned
):
    monkeypatch.setattr("mesa_jax.frontend.samples.PIECE_VALUES", 4 * 7)
    monkeypatch.setattr("mesa_jax.io.hdf5._CACHE_BYTES", 0)
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        values, chunks = (snapshots.T, chunks[::-1]) if is_turned else (snapshots, chunks)
        count = file.create_dataset("iq", data=values, chunks=chunks, compression="gzip").id.get_num_chunks()
    reads_as(tmp_path / "a.h5", snapshots)
    reads, read = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *arguments: reads.append(1) or read(*arguments))
    with open_hdf5(tmp_path / "a.h5") as (stored,):
        for start in range(0, 120, 3):
            index = (slice(None), slice(start, start + 3))[:: -1 if is_turned else 1]
            np.testing.assert_array_equal(stored.read(index), values[index])
    assert len(reads) <= 2 * count
