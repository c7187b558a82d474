"""Arrays off a line's grid, and bands. Positions are traced, so all arrays of five sensors share one program."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile

import mesa_jax as mj

pytestmark = pytest.mark.usefixtures("unoptimised")
SOLVE = "--sources 2 --model ideal --sector=-180,180"
CIRCLE = 0.42 * np.exp(2j * np.pi * np.arange(5) / 5)
# The frequency at which a wavelength is a metre.
CARRIER = 299_792_458


def draw(angles=(-140, -15), places=CIRCLE):
    """Snapshots at sensors `x + iy`."""
    draws = np.random.default_rng(0).normal(size=(len(angles) + len(places), 400, 2)) @ np.array([1, 1j])
    paths = np.outer(places, np.exp(-1j * np.deg2rad(angles))).real
    return np.exp(2j * np.pi * paths) @ draws[: len(angles)] + 0.2 * draws[len(angles) :]


def listed(places, unit=""):
    return "--positions=" + ";".join(f"{place.real:.6f},{place.imag:.6f}" for place in places) + unit


@pytest.mark.parametrize(
    "flags",
    [
        "--array circular:5,0.42",
        f"--array circular:5,42cm --frequency {CARRIER}",
        "--array circular:5,0.84 --speed 1500 --frequency 750",
        listed(CIRCLE),
        f"{listed(1000 * CIRCLE, 'mm')} --frequency {CARRIER}",
        f"--positions p.csv --frequency {CARRIER}",
    ],
)
def test_one_circle_in_many_spellings(command, flags):
    np.save("a.npy", draw())
    Path("p.csv").write_text("y_cm;x_cm\n" + "".join(f"{p.imag:f};{p.real:f}\n" for p in 100 * CIRCLE))
    outcome = command(f"estimate a.npy {flags} {SOLVE} --json --bearings")
    result = outcome.json
    assert result["angles_deg"] == pytest.approx([-140, -15], abs=0.5) and "Warning" not in outcome.err
    assert result["bearings_deg"] == pytest.approx([140, 15], abs=0.5)
    assert [result[key] for key in ("frequencies", "indices", "spacing", "half_space")] == [None] * 4


def test_bearings_from_latitudes_and_longitudes_are_from_north(command):
    """At the equator, a degree is 111,319 m towards the east and 110,574 m towards the north."""
    np.save("a.npy", draw())
    rows = [f"{p.imag / 110574},{70 - p.real / 111319}\n" for p in CIRCLE]
    Path("p.csv").write_text("lat,lon (W)\n" + "".join(rows))
    analysis = f"estimate a.npy --positions p.csv --frequency {CARRIER} {SOLVE} --bearings"
    result, table = command(f"{analysis} --json").json, command(analysis).out
    assert result["angles_deg"] == pytest.approx([-140, -15], abs=0.5)
    assert result["bearings_deg"] == pytest.approx([230, 105], abs=0.5)
    assert f"{result['bearings_deg'][0]:.3f}" in table and "bearings clockwise from north" in table


def test_a_sector_across_180_degrees_and_its_edge(command):
    np.save("a.npy", draw([-135, 170]))
    status, out, err = command(
        f"estimate a.npy --array circular:5,0.42 {SOLVE} --sector=150,-137 --bearings --plot p.png"
    )
    first, second = out.splitlines()[3:5]
    assert status == 0 and "bearing (deg)" in out and re.search("--sector.*source 1 .*edge", err)
    assert first.split()[1] == "137.000" and first.endswith("on the sector's edge") and "edge" not in second
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_dead_channels_and_channels_out_of_order(command):
    places = np.array([*CIRCLE, 0, 1])
    np.save("a.npy", draw(places=places) * (np.arange(7) != 5)[:, None])
    outcome = command(f"estimate a.npy {listed(places)} {SOLVE} --channels 1,0,2-5 --json")
    assert outcome.json["angles_deg"] == pytest.approx([-140, -15], abs=0.5)
    assert outcome.json["channels"] == [1, 0, 2, 3, 4] and '"--positions=0.12979,0.39944;0.42,0;' in outcome.err


def test_a_line_states_its_half_space(command):
    places = 1j * np.array([0, 0.43, 0.9, 1.61, 2.2])
    np.save("a.npy", draw([-40, 160], places))
    outcome = command(f"estimate a.npy {listed(places)} {SOLVE} --json")
    assert outcome.json["angles_deg"] == pytest.approx([-40, 20], abs=0.5)
    assert outcome.json["half_space"] == "x >= 0" and "x >= 0" in outcome.json["convention"]


def test_a_sparse_array_is_warned_of_and_each_alias_is_named(command):
    places = np.array([0, 1, 1j, 1 + 1j, 2])
    np.save("a.npy", draw([45, 120], places))
    err = command(f"estimate a.npy {listed(places)} {SOLVE}").err
    assert "look alike" in err and re.search("as well .*azimuth", err)


def test_the_array_in_a_sigmf_file(command):
    pytest.importorskip("sigmf")
    draw().T.astype(np.complex64).tofile("a.sigmf-data")
    points = [{"point": [place.real, place.imag, 0]} for place in CIRCLE]
    head = {"core:datatype": "cf32_le", "core:version": "1.0.0", "core:num_channels": 5}
    capture = {"core:sample_start": 0, "core:frequency": CARRIER, "spatial:element_geometry": points}
    meta = {"global": head, "captures": [capture], "annotations": []}
    Path("a.sigmf-meta").write_text(json.dumps(meta))
    outcome = command(f"estimate a.sigmf-meta {SOLVE} --json")
    assert outcome.json["angles_deg"] == pytest.approx([-140, -15], abs=0.5) and "Took the array from" in outcome.err
    for array, differs in (("circular:5,0.42", False), ("circular:5,420mm", False), ("circular:5,0.38", True)):
        assert ("--array contradicts" in command(f"estimate a.sigmf-meta {SOLVE} --array {array}").err) == differs


@pytest.mark.parametrize("name", ["b.npy", "b.npz", "b.mat"])
def test_a_simulated_circle_is_read_by_the_suggested_command(command, name):
    err = command(f"simulate --array circular:5,126mm --frequency 1e9 --angles=-100,180 --out {name}").err
    result = command("", *shlex.split(err.partition("mesa-jax ")[2]), *SOLVE.split(), "--json").json
    assert np.sort(np.mod(result["angles_deg"], 360)) == pytest.approx([180, 260], abs=1)


def test_simulated_elevations(command):
    err = command("simulate --array rectangular:3,2,0.4 --angles 120 --elevations 50 --snr inf --out b.npy").err
    values, steering = np.load("b.npy"), mj.rectangular(3, 2, 0.4).steering(120, 50)
    assert "--elevation " in err and np.allclose(values, steering * values[:1])


def test_a_real_signal_is_analysed_in_bands_and_keeps_the_released_keys(command):
    pytest.importorskip("soundfile")
    rng, frequencies = np.random.default_rng(0), np.fft.rfftfreq(32_000, 1 / 16_000)
    leads = 0.04 * np.arange(4) * np.sin(np.deg2rad(40)) / 343
    spectra = np.fft.rfft(rng.normal(size=32_000))[:, None] * np.exp(2j * np.pi * np.outer(frequencies, leads))
    signals = np.fft.irfft(spectra, axis=0) + 0.3 * rng.normal(size=(32_000, 4))
    wavfile.write("a.wav", 16_000, (0.1 * signals).astype(np.float32))
    result = command("estimate a.wav --array ula:4 --spacing 4cm --sources 1 --json").json
    assert result["angles_deg"] == pytest.approx([40], abs=0.2) and np.shape(result["band_powers"]) == (128, 1)
    assert result["findings"] == [] and result["status_name"] == "CONVERGED"
    assert 3000 < result["frequency_hz"] < 343 / 0.08 and result["frequency_hz"] in result["frequencies_hz"]
    assert result["spacing"] == pytest.approx(0.04 * result["frequency_hz"] / 343)
    assert result["frequencies"] == pytest.approx(result["spacing"] * np.sin(np.deg2rad(result["angles_deg"])))
    limited = command("estimate a.wav --array ula:4 --spacing 4cm --sources 1 --json --band 300,7000")
    assert 300 < min(limited.json["frequencies_hz"]) < max(limited.json["frequencies_hz"]) < 7000
    assert "Compiling" not in limited.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--positions=0,1,2,nan,4", "must be finite"),
        ("--positions=1,1,1,1,1", "all the same"),
        ("--positions=0,1,2", "3 sensors"),
        ("--positions=0,0;1,1,1", "--positions takes"),
        ("--positions=0,1,2,3,4km", "--positions takes"),
        ("--positions absent.csv", "absent.csv"),
        ("--positions=0,1,2,3,5 --elevation", "elevation"),
        ("--array ula:5 --elevation", "elevation"),
        ("--array circular:5,46mm", "--frequency"),
        ("--array circular:5,5000", "outside the limits"),
        ("--array circular:5,0.4 --spacing 0.3", "--spacing"),
        ("--array circular:5,0.4 --positions=0,1", "--array and --positions"),
        ("--array circular:5,0.4 --band 300,7000", "--band needs"),
        ("--array circular:5,0.4m --band 300,7000", "real signals"),
        ("--array circular:5,0.4 --sources 11", "10 sources"),
        ("--array circular:100000000,1", "4096"),
        ("--array rectangular:100000,100000", "4096"),
    ],
)
def test_bad_geometry(command, flags, cause):
    np.save("a.npy", draw())
    status, out, err = command(f"estimate a.npy {flags}")
    assert (status, out, err.count("\n")) == (2, "", 1) and cause in err
