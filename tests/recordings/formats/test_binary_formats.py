"""Files written by each format's own library, whole and damaged."""

import hashlib
import json
import pickle
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import mesa_jax as mj
from mesa_jax.recordings.formats import stored


def save_v73(path, **variables):
    """As MATLAB does: axes reversed, complex values as records, and a header before the HDF5."""
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[name] = np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")
        file["label"] = np.array([[97], [98], [99], [100]], np.uint16)
        file["label"].attrs["MATLAB_int_decode"] = 2
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_sigmf(path, samples, datatype="cf32_le", channels=4, captures=({"core:frequency": 2.4e9},), **fields):
    pytest.importorskip("sigmf")
    path.with_suffix(".sigmf-data").write_bytes(samples.tobytes())
    described = {"core:datatype": datatype, "core:num_channels": channels, "core:version": "1.2.0"}
    described |= {f"core:{name}": value for name, value in fields.items()}
    captures = [{"core:sample_start": start} | capture for start, capture in enumerate(captures)]
    path.with_suffix(".sigmf-meta").write_text(
        json.dumps({"global": described, "captures": captures, "annotations": []})
    )
    return path.with_suffix(".sigmf-meta")


def save_npz(path, **variables):
    with open(path, "wb") as file:
        np.savez_compressed(file, **variables)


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
    with pytest.raises(ValueError, match=r"Several variables fit: .*iq \(120 x 4 complex\)"):
        mj.load_recording(path, mj.ula(4))
    with pytest.raises(ValueError, match=r"no numeric variable 'x'.*R \(4 x 4"):
        mj.load_recording(path, variable="x")
    with pytest.raises(ValueError, match="No variable fits an array of 5"):
        mj.load_recording(path, mj.ula(5))
    reads_as(path, snapshots, variable="R")  # A transposed read would give its conjugate.


@pytest.mark.parametrize(("name", "save"), [*NAMED, ("data.npy", lambda path, iq: np.save(path, iq))])
@pytest.mark.parametrize("share", [0, 0.005, 0.1, 0.5, 0.99])
def test_truncated(tmp_path, snapshots, name, save, share):
    path = tmp_path / name
    save(path, iq=snapshots)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"The file is (truncated|empty)"):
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
        with pytest.raises(ValueError, match="never loaded"):
            mj.load_recording(tmp_path / name)
    np.savez(tmp_path / "e.npz", trap=trap, iq=snapshots)
    reads_as(tmp_path / "e.npz", snapshots)
    assert not (tmp_path / "ran").exists()


def test_appended_arrays_are_not_ignored(tmp_path, snapshots):
    with open(tmp_path / "a.npy", "wb") as file:
        np.save(file, snapshots)
        np.save(file, snapshots)
    with pytest.raises(ValueError, match="after the array"):
        mj.load_recording(tmp_path / "a.npy")


@pytest.mark.parametrize(("name", "save"), [NAMED[0], NAMED[3]])
def test_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch, name, save):
    save(tmp_path / name, iq=np.full((4, 10**5), 1j))
    monkeypatch.setattr(stored, "MAX_LOADED_BYTES", 10**6)
    with pytest.raises(ValueError, match="above the limit of 1 MB"):
        mj.load_recording(tmp_path / name)


@pytest.mark.parametrize(("name", "package"), [("a.wav", "soundfile"), ("a.sigmf", "sigmf"), ("a.mat", "h5py")])
def test_missing_extra(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).write_bytes(b"MATLAB 7.3")
    with pytest.raises(ModuleNotFoundError, match=f"'io' extra.*pip install {package}"):
        mj.load_recording(tmp_path / name)


def test_not_a_recording(tmp_path):
    (tmp_path / "a.xlsx").write_bytes(b"PK")
    with pytest.raises(ValueError, match="Export the sheet as CSV"):
        mj.load_recording(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="a folder"):
        mj.load_recording(tmp_path)
    with pytest.raises(FileNotFoundError):
        mj.load_recording(tmp_path / "absent.npy")


def test_sigmf_pair_archive_and_collection(tmp_path, snapshots, reads_as):
    samples = snapshots.T.astype("<c8")
    path = save_sigmf(tmp_path / "a", samples, sha512=hashlib.sha512(samples.tobytes()).hexdigest())
    assert reads_as(path, snapshots, rtol=1e-6, array=None).frequency_hz == 2.4e9
    reads_as(path.with_suffix(".sigmf-data"), snapshots, rtol=1e-6)
    with tarfile.open(tmp_path / "b.sigmf", "w") as archive:
        for suffix in (".sigmf-meta", ".sigmf-data"):
            archive.add(path.with_suffix(suffix), f"b/b{suffix}")
            path.with_suffix(suffix).rename(tmp_path / f"c{suffix.upper()}")
    reads_as(tmp_path / "b.sigmf", snapshots, rtol=1e-6)
    reads_as(tmp_path / "c.SIGMF-META", snapshots, rtol=1e-6)
    streams = [{"name": save_sigmf(tmp_path / f"rx{m}", samples[:, m], channels=1).stem} for m in range(4)]
    (tmp_path / "d.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    reads_as(tmp_path / "d.sigmf-collection", snapshots, rtol=1e-6)


@pytest.mark.parametrize(
    ("datatype", "dtype", "middle"), [("ci16_le", "<i2", 0), ("ci16_be", ">i2", 0), ("cu8", "u1", 128)]
)
def test_sigmf_integers(tmp_path, snapshots, reads_as, datatype, dtype, middle):
    rounded = np.round(10 * snapshots)
    parts = (np.stack([rounded.T.real, rounded.T.imag], axis=-1) + middle).astype(dtype)
    reads_as(save_sigmf(tmp_path / "a", parts, datatype), rounded / 2 ** (8 * parts.itemsize - 1))


def test_sigmf_refusals(tmp_path, snapshots):
    samples = snapshots.T.astype("<c8")
    for message, path in {
        "truncated": save_sigmf(tmp_path / "a", samples.ravel()[:-1]),
        "hash": save_sigmf(tmp_path / "b", samples[:-1], sha512=hashlib.sha512(samples.tobytes()).hexdigest()),
        "is empty": save_sigmf(tmp_path / "c", samples[:0]),
        "channel count is 1": save_sigmf(tmp_path / "d", samples, channels=1),
        "2 frequencies": save_sigmf(tmp_path / "e", samples, captures=[{"core:frequency": f} for f in (1e9, 2e9)]),
        "not a SigMF": save_sigmf(tmp_path / "f", samples, datatype="complex"),
    }.items():
        with pytest.raises(ValueError, match=message):
            mj.load_recording(path, mj.ula(4))
    (tmp_path / "a.sigmf-data").unlink()
    with pytest.raises(ValueError, match=r"a\.sigmf-data is missing"):
        mj.load_recording(tmp_path / "a.sigmf-meta")
