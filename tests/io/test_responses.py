"""One table, saved in each way that `load_response` reads."""

import h5py
import numpy as np
import pytest
import scipy.io

import mesa_jax as mj
from mesa_jax.arrays.tables import Table
from mesa_jax.io.responses import read_response, save_response

ANGLES, HERTZ = np.arange(-180, 180, 10.0), np.array([500.0, 600])
DELAYS = np.round(4 + 3 * np.cos(np.radians(ANGLES[None] + [[0], [100], [200]])))
RESPONSES = np.exp(-2j * np.pi * HERTZ[:, None, None] * DELAYS[None] / 16000) * np.array([1, 2, 0.5])[:, None]


def text(heading, cells, separator=","):
    rows = [[f, angle, *cells(RESPONSES[b, :, d])] for b, f in enumerate(HERTZ) for d, angle in enumerate(ANGLES)]
    return "\n".join(separator.join(map(str, row)) for row in [heading.split(","), *rows[::-1]]) + "\n"


def sofa(path, turned=False, delayed=False, up=None):
    with h5py.File(path, "w") as file:
        samples = (DELAYS.T[..., None] * (not delayed) == np.arange(80)) * np.array([1, 2, 0.5])[:, None]
        file["Data.IR"], file["Data.SamplingRate"], file["Data.Delay"] = samples, [16000.0], DELAYS.T * delayed
        around = np.stack([-ANGLES if turned else ANGLES, 0 * ANGLES, 1 + 0 * ANGLES], axis=1)
        file["SourcePosition"], file["ListenerView"] = ([[2.0, 0, 0]], around) if turned else (around, [[1.0, 0, 0]])
        file["SourcePosition"].attrs["Type"] = "cartesian" if turned else "spherical"
        file["ListenerView"].attrs["Type"] = "spherical" if turned else "cartesian"
        if up:
            file["ListenerUp"] = [up]


def sofa_with_an_emitter(path, axis):
    """The source is 1 m above the listener and faces +y, so its own x is the room's y, and its y the room's -x."""
    sofa(path)
    with h5py.File(path, "a") as file:
        del file["Data.Delay"]
        file["Data.IR"], file["Data.Delay"] = np.expand_dims(file.pop("Data.IR"), axis), np.zeros((1, 3, 1))
        del file["SourcePosition"]
        file["SourcePosition"], file["SourceView"], file["SourceUp"] = [[0, 90, 1.0]], [[0, 2.0, 0]], [[0, 0, 1.0]]
        file["SourcePosition"].attrs["Type"] = "spherical"
        file["EmitterPosition"] = [[np.sin(np.radians(ANGLES)), -np.cos(np.radians(ANGLES)), 0 * ANGLES - 1]]


def sofa_of_spectra(path):
    with h5py.File(path, "w") as file:
        file["Data.Real"], file["Data.Imag"], file["N"] = RESPONSES.T.real, RESPONSES.T.imag, HERTZ
        file["SourcePosition"] = np.stack([ANGLES, 0 * ANGLES, 1 + 0 * ANGLES], axis=1)
        file["SourcePosition"].attrs["Type"] = "spherical"


def polar(values):
    return np.stack([20 * np.log10(np.abs(values)), np.angle(values, deg=True)], axis=1).ravel()


def long_text():
    rows = [f"{ANGLES[d]},{m},{HERTZ[b] / 1e3},{x.real},{x.imag}" for (b, m, d), x in np.ndenumerate(RESPONSES)]
    return "\n".join(["Angle (deg),channel,freq_kHz,real,imag", *rows, ""])


SAVERS = {
    "own.npz": lambda path: save_response(path, Table(RESPONSES, ANGLES, None, HERTZ)),
    "closed.npz": lambda path: np.savez(path, A=RESPONSES[..., [*range(36), 0]], az=np.r_[ANGLES, 180], freq=HERTZ),
    "turned.mat": lambda path: scipy.io.savemat(
        path, {"s": {"H": RESPONSES.T, "azimuth_rad": np.radians(ANGLES), "f": HERTZ}}
    ),
    "parts.csv": lambda path: path.write_text(
        text("frequency_hz,azimuth_deg,re0,im0,re1,im1,re2,im2", lambda x: x.copy().view(float))
    ),
    "cells.tsv": lambda path: path.write_text(text("f,az,a,b,c", list, "\t")),
    "polar.csv": lambda path: path.write_text(
        text("f,az,dB 1,phase 1,dB 2,phase 2,dB 3,phase 3", polar, ";").replace(".", ",")
    ),
    "long.csv": lambda path: path.write_text(long_text()),
    "plain.sofa": sofa,
    "spectra.sofa": sofa_of_spectra,
    "turntable.sofa": lambda path: sofa(path, turned=True, delayed=True),
    "spherical_up.sofa": lambda path: sofa(path, turned=True, up=[0, 90.0, 1]),
    "default_up.sofa": lambda path: sofa(path, turned=True, up=[0, 0, 1.0]),
    "fire.sofa": lambda path: sofa_with_an_emitter(path, 2),
    "fir-e.sofa": lambda path: sofa_with_an_emitter(path, 3),
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.filterwarnings("ignore:Distinct directions look alike")
def test_every_form_gives_the_same_table(name, tmp_path):
    SAVERS[name](tmp_path / name)
    table = read_response(tmp_path / name, HERTZ)
    np.testing.assert_allclose(np.exp(1j * np.radians(table.angles_deg)), np.exp(1j * np.radians(ANGLES)), atol=1e-9)
    np.testing.assert_allclose(table.frequencies_hz, HERTZ)
    assert not np.any(table.elevations_deg)
    np.testing.assert_allclose(table.responses, RESPONSES, atol=1e-9)
    assert mj.load_response(tmp_path / name, 550).table.responses.shape == (3, 36)
    with pytest.raises(mj.InputError, match="9000 Hz is outside the table"):
        mj.load_response(tmp_path / name, [550, 9000])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda lines: [*lines, lines[5]], "Line 218 has a repeated direction"),
        (lambda lines: lines[:-1], "azimuth 170 lacks a row"),
        (lambda lines: lines[1:], "names the azimuth"),
        (lambda lines: [*lines[:-1], "170,2,0.6,nan,1"], "Line 217, column 4"),
    ],
)
def test_bad_text_is_refused(change, cause, tmp_path):
    (tmp_path / "t.csv").write_text("\n".join(change(long_text().splitlines())) + "\n")
    with pytest.raises(mj.InputError, match=cause):
        mj.load_response(tmp_path / "t.csv")


def test_emitters_in_several_places_are_refused(tmp_path):
    sofa(tmp_path / "a.sofa")
    with h5py.File(tmp_path / "a.sofa", "a") as file:
        file["EmitterPosition"] = np.eye(3)[:2, :, None]
    with pytest.raises(mj.InputError, match="2 emitters in different places"):
        read_response(tmp_path / "a.sofa")


def test_a_whole_turn_at_another_elevation_is_kept(tmp_path):
    np.savez(tmp_path / "a.npz", responses=RESPONSES[0, :, :5], az=[-180, 0, 90, 180, 180], el=[0, 0, 0, 0, 30])
    assert read_response(tmp_path / "a.npz").elevations_deg.tolist() == [0, 0, 0, 30]


def test_a_later_version_and_unlabelled_radians_are_refused(tmp_path):
    np.savez(tmp_path / "later.npz", responses=RESPONSES, angles_deg=ANGLES, response_format_version=2)
    np.savez(tmp_path / "radians.npz", responses=RESPONSES, angles=np.radians(ANGLES))
    for name, cause in (("later.npz", "Upgrade"), ("radians.npz", "radians")):
        with pytest.raises(mj.InputError, match=cause):
            mj.load_response(tmp_path / name)


def test_tabulate_writes_a_table_that_is_checked_against_the_recording(command):
    signals = np.random.default_rng(0).normal(size=(36, 4, 100, 2)) @ np.array([1, 1j])
    np.save("turn.npy", RESPONSES[0].T[..., None] * signals[:, :1] + 1e-4 * signals[:, 1:])
    outcome = command("calibrate turn.npy --tabulate --out t.npz --angles=" + ",".join(map(str, ANGLES)))
    assert outcome.out == "3 channels in 36 directions, all the way round.\n"
    ratios = read_response("t.npz").responses / RESPONSES[0]
    np.testing.assert_allclose(ratios / ratios[:1], 1, atol=1e-3)
    np.save("four.npy", signals[0])
    assert "3 sensors" in command("estimate four.npy --response t.npz").err
    assert "Leave --array out" in command("estimate four.npy --response t.npz --array ula:4").err
