"""`estimate` and `simulate`. Most tests share one shape, since each new one is a compilation."""

import dataclasses
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.io.calibration import save_calibration

pytestmark = pytest.mark.usefixtures("unoptimised")
ANGLES = [-20, 5, 30]
INDICES = [0, 1, 6, 9, 11, 13]
GAPS = np.abs(np.subtract.outer(INDICES, INDICES))
STRONG_COUPLING = np.eye(6) + 0.6j * (GAPS == 1) + 0.3j * (GAPS == 2)
SIMULATE = "simulate --array mra:6 --angles=-20,5,30 --snr 10 --snapshots 200 --out"
ESTIMATE = "estimate a.npy --array mra:6 --sources 3"


def draw(angles=ANGLES, indices=INDICES, count=200, seed=0):
    draws = np.random.default_rng(seed).normal(size=(len(angles) + len(indices), count, 2)) @ np.array([1, 1j])
    steering = np.exp(1j * np.pi * np.outer(indices, np.sin(np.deg2rad(angles))))
    return (steering @ draws[: len(angles)] + 0.3 * draws[len(angles) :]) / np.sqrt(2)


@pytest.fixture
def data(command):
    np.save("a.npy", draw())
    return draw()


@pytest.mark.gpu
def test_json_and_table(command, data):
    result = command(ESTIMATE, "--json").json
    assert {field.name for field in dataclasses.fields(mj.Estimate)} - {"fault"} <= result.keys()
    assert (result["status"], result["status_name"], result["num_snapshots"]) == (0, "CONVERGED", 200)
    errors = np.array(result["standard_errors"]["angles_deg"])
    assert np.all((np.abs(np.subtract(result["angles_deg"], ANGLES)) < 4 * errors) & (errors < 0.1))
    status, out, err = command(ESTIMATE)
    assert status == 0 and "sensors x snapshots" in err and "Warning" not in err
    for words in (f"{result['angles_deg'][0]:.3f}", f"{errors[0]:.2g}", "passed", "broadside", "front from back"):
        assert words in out


def test_a_source_that_may_be_in_the_wrong_lobe_is_marked_with_its_rival(command, data):
    assert max(command(ESTIMATE, "--json").json["outlier_probability"]) < 1e-6
    assert "ambiguous" not in command(ESTIMATE).out
    steering = np.exp(1j * np.pi * np.outer(INDICES, np.sin(np.deg2rad([-20, 5, 30, 55]))))
    np.save("a.npy", steering * np.array([[1, 1, 0.03, 0.03]]) @ steering.conj().T + np.eye(6))
    result, out = command(ESTIMATE, "--snapshots=200", "--json").json, command(ESTIMATE, "--snapshots=200").out
    assert max(result["outlier_probability"][:2]) < 1e-6 and 0.3 < result["outlier_probability"][2] < 0.9
    assert sorted([result["angles_deg"][2], result["rival_angles_deg"][2]]) == pytest.approx([30, 55], abs=1)
    assert out.count("ambiguous") == 1 and f"as at {result['rival_angles_deg'][2]:.1f}" in out


def test_phase_sign_mirrors(command, data):
    np.save("a.npy", data.conj())
    assert command(ESTIMATE, "--json").json["angles_deg"] == pytest.approx([-30, -5, 20], abs=0.3)
    assert command(ESTIMATE, "--json", "--phase-sign", -1).json["angles_deg"] == pytest.approx(ANGLES, abs=0.3)


def test_covariance_has_errors_only_with_a_count(command, data):
    expected = command(ESTIMATE, "--json").json["standard_errors"]["angles_deg"]
    np.save("a.npy", data @ data.conj().T / 200)
    result = command(ESTIMATE, "--json").json
    assert (result["kind"], result["standard_errors"], result["goodness_of_fit"]["p_value"]) == (
        "covariance",
        None,
        None,
    )
    assert "--snapshots" in command(ESTIMATE).out and result["model"] == "ideal"
    assert "needs --snapshots" in command(ESTIMATE, "--model", "auto").err
    assert command(ESTIMATE, "--json", "--snapshots", 200).json["standard_errors"]["angles_deg"] == pytest.approx(
        expected
    )
    status, _, err = command("estimate a.npy --array mra:6")
    assert status == 2 and "--snapshots" in err and "--sources" in err


def test_too_few_sources_fail_the_test_of_fit(command):
    np.save("a.npy", draw([-50, *ANGLES, 55]))
    status, out, err = command(ESTIMATE)
    assert status == 0 and "failed" in out and re.search("Warning.*not explain", err)


def test_a_slight_misfit_is_no_warning_however_many_snapshots(command):
    values = draw(count=50_000)
    values[[0, 3]] += 0.5 * draw([], [0], 50_000, seed=1)  # two channels share some noise, which no model allows
    np.save("a.npy", values)
    status, out, err = command(ESTIMATE)
    assert status == 0 and "Test of fit: close (p < 1e-12" in out and "Warning" not in err
    assert re.search("Warning.*not explain", command(ESTIMATE, "--model", "ideal").err)


def test_imperfections_that_move_an_angle_and_do_not_fit_get_a_second_opinion(command):
    values = draw(count=50_000)
    np.save("a.npy", values + 0.3j * (GAPS == 2) @ values + 0.003 * np.roll(values, 3, axis=0))
    outcome, ideal = (command(ESTIMATE, "--json", "--model", model) for model in ("auto", "ideal"))
    assert outcome.json["angles_deg"] == pytest.approx(ANGLES, abs=0.1) and "they disagree" in outcome.err
    assert outcome.json["ideal"]["angles_deg"] == pytest.approx(ideal.json["angles_deg"], abs=0.05)


def test_a_leak_that_no_term_describes_only_widens_the_intervals(command):
    values = draw(count=50_000)
    np.save("a.npy", values + 0.03 * np.roll(values, 3, axis=0))
    result = command(ESTIMATE, "--json").json
    errors = np.abs(np.subtract(result["angles_deg"], ANGLES))
    assert np.all(errors < np.minimum(0.15, 1.96 * np.array(result["standard_errors"]["angles_deg"])))
    assert not any(result["doubtful"]) and result["ideal"] is None


def test_strong_coupling_asks_for_calibration(command):
    np.save("a.npy", STRONG_COUPLING @ draw(count=300))
    assert re.search("errors .* trust .* mesa-jax calibrate", command(ESTIMATE).err)


def test_large_errors_that_do_not_even_fit_are_left_out_and_the_intervals_hold(command):
    values = draw(count=50_000)
    np.save("a.npy", STRONG_COUPLING @ values + 0.01 * np.roll(values, 3, axis=0))
    outcome = command(ESTIMATE, "--json")
    result = outcome.json
    assert "too large" in outcome.err and not np.any(result["coupling"]["imag"])
    errors = np.abs(np.subtract(result["angles_deg"], ANGLES))
    assert np.all(errors < np.minimum(1, 1.96 * np.array(result["standard_errors"]["angles_deg"])))


def test_multipath_is_named(command):
    signal = draw([0], [0], seed=1)
    paths = np.exp(1j * np.pi * np.outer(INDICES, np.sin(np.deg2rad([-20, 30])))) @ np.array([[1], [0.8j]])
    np.save("a.npy", draw([5]) + paths * signal)
    assert re.search("1 and 3 .*echoes", command(ESTIMATE).out)
    correlation = command(ESTIMATE, "--json").json["correlation"]
    assert complex(correlation["real"][2][0], correlation["imag"][2][0]) == pytest.approx(1j, abs=0.1)


def test_a_noisy_channel_has_the_number_that_it_has_in_the_file(command):
    values = np.vstack([np.zeros(200), draw()])
    values[4] += 4 * draw([], [0], seed=1)[0]
    np.save("a.npy", values)
    result = command("estimate a.npy --array 20,0,1,6,9,11,13 --sources 3 --json").json
    assert result["findings"][0].startswith("Channel 4 is noisy: 1") and np.argmax(result["noise_powers"]) == 3


def test_channel_errors_are_sized_and_a_source_too_many_is_doubtful(command):
    decibels, degrees = np.array([1, -1, -1, 1, 1, -1]), np.array([6, -6, 6, -6, -6, 6])
    gains = 10 ** (decibels / 20) * np.exp(1j * np.deg2rad(degrees))
    np.save("a.npy", gains[:, None] * draw([-20, 30], count=2000))
    outcome = command(ESTIMATE, "--json")
    assert np.compress(np.invert(outcome.json["doubtful"]), outcome.json["angles_deg"]) == pytest.approx(
        [-20, 30], abs=1
    )
    sizes = re.search(r"([\d.]+) dB .*?([\d.]+) degrees.*Calibration", str(outcome.json["findings"]))
    assert list(map(float, sizes.groups())) == pytest.approx([1.1, 6.5], rel=0.25)
    assert "Warning: Doubtful" in outcome.err and command(ESTIMATE).out.count("  doubtful") == 1


def test_the_ideal_model_finds_nothing_and_agrees_on_a_perfect_array(command, data):
    result = command(ESTIMATE, "--json", "--model", "ideal").json
    assert (result["model"], result["doubtful"], result["gains"], result["findings"]) == ("ideal", None, None, [])
    assert result["angles_deg"] == pytest.approx(command(ESTIMATE, "--json").json["angles_deg"], abs=1e-3)


@pytest.mark.parametrize(("angle", "warned"), [(89, True), (75, False)])
def test_the_other_end_of_the_line(command, angle, warned):
    np.save("a.npy", draw([-20, 5, angle]))
    assert ("other end" in command(ESTIMATE).err) == warned


def test_channels_and_dead_channels_select_sensors(command):
    values = draw(indices=[0, 1, 3, 6, 9, 11, 13, 20])
    values[2] = 0
    np.save("a.npy", values)
    outcome = command("estimate a.npy --array 0,1,3,6,9,11,13,20 --channels 0-6 --sources 3 --json")
    assert "Warning: Dead channel 2" in outcome.err and outcome.json["indices"] == INDICES
    assert outcome.json["angles_deg"] == pytest.approx(ANGLES, abs=0.3)


def test_channels_out_of_order_show_the_array_that_mends_the_wiring(command, data):
    np.save("a.npy", data[[1, 2, 0, 3, 4, 5]])
    assert "give --array 1,6,0,9,11,13." in command(f"{ESTIMATE} --channels 2,0,1,3-5 --plot-frame 1").err
    # Listing the channels along the line again only saves a compilation.
    mended = command("estimate a.npy --array 1,6,0,9,11,13 --channels 2,0,1,3-5 --sources 3 --json")
    assert mended.json["angles_deg"] == pytest.approx(ANGLES, abs=0.3)


def test_a_raw_file_for_each_channel_with_an_offset_and_two_carriers(command):
    turns = np.exp(0.4j * np.pi * np.arange(4000))
    values = draw(count=4000) + 10 * draw([60], count=4000, seed=1)[:, :1] * turns + np.arange(6)[:, None]
    for channel, samples in enumerate(values):
        samples.astype(np.complex64).tofile(f"{channel}.cf32")
    line = "estimate 0.cf32 1.cf32 2.cf32 3.cf32 4.cf32 5.cf32 --array mra:6 --sources 3 --json --sample-rate 1e6"
    for flags in ("--bandwidth 1e5", "--offset -200kHz --bandwidth 100kHz"):
        assert command(f"{line} {flags}").json["angles_deg"] == pytest.approx(ANGLES, abs=0.3)


@pytest.mark.parametrize(
    "flags", ["--spacing 50mm --frequency 2.99792458GHz", "--spacing 0.5 --speed 1500 --frequency 1500"]
)
def test_spacing_in_metres(command, data, flags):
    assert command(f"{ESTIMATE} --json {flags}").json["spacing"] == pytest.approx(0.5)


def test_counting_finds_three_and_none(command, data):
    status, out, _ = command("estimate a.npy --array mra:6")
    assert status == 0 and out.startswith("3 sources") and "counted, trying 0 to 13" in out
    np.save("a.npy", draw([]))
    result = command("estimate a.npy --array mra:6 --json").json
    assert result["angles_deg"] == [] and len(result["source_count"]["scores"]) == 14
    assert result["noise_power"] == pytest.approx(np.mean(np.abs(draw([])) ** 2))
    np.save("b.npy", draw([]) * np.array([1, 1, 1, 1, 4, 1])[:, None])
    out = command("estimate b.npy --array mra:6").out
    assert out.startswith("0 sources") and "Channel 4 is noisy" in out and "passed" in out
    assert command("estimate a.npy --array mra:6 --plot none.png").out.startswith("0 sources")


def test_frames_with_a_calibration_and_a_prior(command):
    gains = np.exp(1j * np.arange(6.0) ** 2) * np.linspace(1, 1.5, 6)
    stack = gains[None, :, None] * np.stack([draw(np.add(ANGLES, 5 * frame), seed=frame) for frame in range(3)])
    stack[1] = np.nan
    np.save("a.npy", stack)
    save_calibration("c.json", mj.Calibration(tuple(INDICES), 0.5, gains, None))
    line = f"{ESTIMATE} --model ideal --calibration c.json --power-spread 2 --min-separation 3 --effort 2"
    result = command(line, "--sector=-60,60", "--json").json
    assert result["status"] == [0, 3, 0] and result["angles_deg"][1] == [None] * 3
    assert result["angles_deg"][2] == pytest.approx(np.add(ANGLES, 10), abs=0.3)
    held = command(line, "--sector=-60,39", "--json")
    assert max(held.json["angles_deg"][2]) <= 39 + 1e-6 and held.json["on_sector_edge"][0] == [False] * 3
    assert re.search("1 of 3 frames.*--sector.*edge", held.err)
    assert command(line, "--sector=-60,60").out.count("INVALID_INPUT") == 3


def test_plot_replaces_nothing_unless_told(command, data):
    Path("p.png").write_text("mine")
    assert command(ESTIMATE, "--plot", "p.png").status == 2 and Path("p.png").read_text() == "mine"
    assert command(ESTIMATE, "--plot", "p.png", "--overwrite").status == 0
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["b.npy", "B.NPZ", "b.mat", "b.csv", "b.tsv"])
def test_simulated_file_is_read_by_the_suggested_command(command, name):
    status, out, err = command(SIMULATE, name)
    assert (status, out) == (0, "")
    result = command("", *shlex.split(err.partition("mesa-jax ")[2]), "--json").json
    assert result["angles_deg"] == pytest.approx(ANGLES, abs=0.3)
    assert result["noise_power"] == pytest.approx(0.1, rel=0.2)


def test_simulate_is_seeded_and_replaces_nothing_unless_told(command):
    command(SIMULATE, "b.npy")
    first = np.load("b.npy")
    assert first.dtype == np.complex128
    assert "--overwrite" in command(SIMULATE, "b.npy", "--seed", 1).err and np.array_equal(np.load("b.npy"), first)
    assert command(SIMULATE, "b.npy", "--seed", 1, "--overwrite").status == 0
    assert not np.array_equal(np.load("b.npy"), first)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("estimate [red]absent.npy --array mra:6", "[red]absent.npy: No such file"),
        ("estimate a.npy --array mra:5", "5 sensors"),
        ("estimate a.npy --array circle", "circle"),
        ("estimate a.npy --array mra:6 --sources 14", "--sources is 14"),
        ("estimate a.npy --array mra:6 --sources 0", "--sources"),
        ("estimate a.npy --array 0,1,2,3,4,9999 --sources 1", "aperture"),
        ("estimate a.npy --array mra:6 --max-sources 99", "--max-sources is 99"),
        ("estimate a.npy", "--array"),
        (f"{ESTIMATE} --model best", "--model"),
        (f"{ESTIMATE} --channels 0,x", "--channels"),
        (f"{ESTIMATE} --sensor-axis 5", "--sensor-axis"),
        (f"{ESTIMATE} --spacing 4cm", "--frequency"),
        (f"{ESTIMATE} --frequency 433MB", "--frequency"),
        (f"{ESTIMATE} --spacing wide", "--spacing"),
        (f"{ESTIMATE} --sector=10,-10", "--sector"),
        (f"{ESTIMATE} --sector=0,5 --min-separation 4", "do not fit"),
        (f"{ESTIMATE} --plot absent/p.png", "does not exist"),
        (f"{ESTIMATE} --calibration absent.json", "absent.json"),
        (f"{SIMULATE} b.wav", "extension"),
        (f"{SIMULATE} b.csv --frames 2", "several frames"),
        (f"{SIMULATE} b.npy --angles=100", "--angles"),
        (f"{SIMULATE} b.npy --snr nan", "--snr"),
        (f"{SIMULATE} b.npy --snapshots 1000000000", "above the limit"),
    ],
)
def test_bad_input(command, data, line, cause):
    status, out, err = command(line)
    assert (status, out) == (2, "") and cause in err
    assert err.count("\n") == 1 or err.startswith("Usage:")
