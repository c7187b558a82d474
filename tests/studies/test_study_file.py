"""Study files: what is read, and what is refused before any work."""

import codecs
import dataclasses

import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.studies.experiments import load_experiment

TEXT = """\
title = "Größe"
array = "mra:6"
frequencies = [-0.2, 0.1]
num_snapshots = 100
methods = ["mesa", "ss_music"]

[sweep]
snr_db = [0, 10]
"""


@pytest.fixture
def read(tmp_path):
    def load(content):
        path = tmp_path / "study.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return mj.load_study(path)

    return load


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
def test_a_file_saved_on_windows_reads_the_same(read, mark, encoding, line_end):
    study = read(mark + TEXT.replace("\n", line_end).encode(encoding))
    assert (study.title, study.array.indices, study.frequencies) == ("Größe", (0, 1, 6, 9, 11, 13), (-0.2, 0.1))
    assert study.sweep == {"snr_db": (0, 10)}


def test_no_break_spaces_and_a_comment_in_a_legacy_code_page_are_harmless(read):
    assert read(TEXT.replace(" ", "\u00a0")).data_record() == read(TEXT).data_record()
    assert read(TEXT.replace('"Größe"', '"Run #2"  # at 20°').encode("cp1252")).title == "Run #2"


@pytest.mark.parametrize(
    ("local", "saved", "title"),
    [("utf-8", "cp1252", "Größe"), ("cp1253", "cp1253", "Γωνίες"), ("cp932", "cp932", "性能の表")],
)
def test_a_legacy_code_page_is_the_machines_or_else_western_europes(read, monkeypatch, local, saved, title):
    monkeypatch.setattr("locale.getencoding", lambda: local)
    assert read(TEXT.replace("Größe", title).encode(saved)).title == title


@pytest.mark.parametrize(("saved", "title"), [("cp932", "ソース表"), ("cp950", "功能許可"), ("cp936", "性能乗")])
def test_a_character_that_holds_a_backslash_is_read_in_its_code_page_and_refused_in_others(
    read, monkeypatch, saved, title
):
    content = TEXT.replace("Größe", title).encode(saved)
    assert b"\\" in content
    monkeypatch.setattr("locale.getencoding", lambda: saved)
    assert read(content).title == title
    for local in ("utf-8", "cp1252"):
        monkeypatch.setattr("locale.getencoding", lambda local=local: local)
        with pytest.raises(mj.InputError, match=r"line \d.*UTF-8"):
            read(content)


@pytest.mark.parametrize("blank", ["", "  "])
def test_a_blank_title_or_label_is_none(read, blank):
    study = read(TEXT.replace("Größe", blank).replace('"mesa"', f'{{ name = "mesa", label = "{blank}" }}'))
    assert (study.title, study.methods[0].key) == (None, "mesa")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("num_snapshots", "snapshots", "'snapshots'.*'num_snapshots'"),
        ("frequencies", "frequncies", "'frequncies'.*'frequencies'"),
        ("snr_db", "snr", "'snr' in sweep.*'snr_db'"),
        ("[sweep]", "[swep]", "'swep'.*'sweep'"),
        ("ss_music", "ssmusic", "'ssmusic' in methods.*'ss_music'"),
        ('"ss_music"', '{ name = "wls", lable = "a" }', "'lable' in methods.*'label'"),
        ("[sweep]", "[prior]\nsector = [0, 1]\n[sweep]", "'sector' in prior.*'sector_deg'"),
        ("100", '"100"', "num_snapshots .*'100'"),
        ("100", "true", "num_snapshots .*True"),
        ("100", "10.5", "num_snapshots .*10.5"),
        pytest.param("100", "1" * 5000, "digits", id="digits"),
        ("100", "inf", "num_snapshots .*inf"),
        ("[0, 10]", "10", "sweep.snr_db .*list.* 10"),
        ("[0, 10]", "[]", r"sweep.snr_db .*list.* \[\]"),
        ("[0, 10]", "[0, nan]", "sweep.snr_db .*nan"),
        ("[0, 10]", "[0, 0.0]", "sweep.snr_db repeats"),
        ("[0, 10]", "[0, 10]\nseed = 3", r"seed .*\[sweep\]"),
        ("[0, 10]", "[0, 10]\ncorrelation = [0, 1]\ncoupling = [0]", "sweep .*snr_db, correlation, coupling"),
        ("[sweep]", "snr_db = 3\n[sweep]", "snr_db .*fixed and swept"),
        ("num_snapshots = 100", "", "num_snapshots .*missing"),
        ('array = "mra:6"', "", "array .*missing"),
        ('"mra:6"', "[0, 1, 1]", "repeated"),
        ('"mra:6"', "[0, 1, 40000]", "array .*40001"),
        ('"mra:6"', "[0, 1]", "num_sources: 2 .*coarray"),
        ('"mra:6"', '"mra:6"\nspacing = 0.15', "frequencies: .*-0.2.* -0.15"),
        ("-0.2, 0.1", "-0.5, 0.5", "frequencies: .*-0.5 and 0.5"),
        ("-0.2, 0.1", "-20, 10", "frequencies .*-0.5 to 0.5.* -20"),
        ("[sweep]", "angles_deg = [1]\n[sweep]", "frequencies and angles_deg"),
        ("[sweep]", "separation = 0.45\n[sweep]", "frequencies: .*0.55"),
        ("[sweep]", "separation_deg = 2\n[sweep]", "separation .*separation_deg"),
        ("[sweep]", "num_sources = 3\n[sweep]", "num_sources .*3.* frequencies .*2"),
        ("[sweep]", "powers = [1]\n[sweep]", "powers .*1 .*2 sources"),
        ("[sweep]", "correlation = 1.5\n[sweep]", "correlation .*0 to 1.* 1.5"),
        ("[sweep]", "correlation = 1\ncorrelated_sources = [1, 2]\n[sweep]", r"correlated_sources .*\[1, 2\]"),
        ("[sweep]", "correlation_phase_deg = 3\n[sweep]", "correlation_phase_deg .* correlation"),
        ("frequencies = [-0.2, 0.1]", "num_sources = 5\nrandom = { min_separation_deg = 31 }", "random: 5 sources"),
        ("[sweep]", "prior = { sector_deg = [0, 1], min_separation_deg = 2 }\n[sweep]", "fit"),
        ('["mesa", "ss_music"]', '["wls"]\neffort = 2', "effort .*'mesa'"),
        ('"ss_music"', '"melt"', "melt .*uniform"),
        ('"ss_music"', '"mesa"', "methods .*two .*'mesa'"),
        ('"mra:6"', "\u201cmra:6\u201d", "line 2.*plain quote"),
        ("title", "min_outliers = 0\ntitle", "min_outliers .*0"),
        ("title", "keep = 'outlier'\ntitle", "keep .*'all' or 'outliers'.*'outlier'"),
        ("title", "format_version = 2\ntitle", "format_version .*2"),
    ],
)
def test_a_mistake_is_refused_by_its_key(read, old, new, message):
    with pytest.raises(mj.InputError, match=f"study.toml: .*{message}"):
        read(TEXT.replace(old, new))


def test_prior_and_effort_reach_each_mesa_that_lacks_its_own(read):
    methods = '["mesa", { name = "mesa", label = "own", effort = 0, prior = {} }, "SS-MUSIC+refine"]'
    shared = "effort = 3\nprior = { sector_deg = [-60, 60] }\n[sweep]"
    plain, own, baseline = read(TEXT.replace('["mesa", "ss_music"]', methods).replace("[sweep]", shared)).all_methods
    assert (plain.effort, plain.prior.sector_deg) == (3, (-60, 60))
    assert (own.effort, own.prior.sector_deg) == (0, None)
    assert (baseline.estimator, baseline.refine, baseline.prior) == ("ss_music", True, None)


def test_python_and_the_file_describe_one_study(read):
    sweep = {"snr_db": np.array([10, 0])}
    study = mj.Study(array=mj.mra(6), frequencies=np.array([-0.2, 0.1]), num_snapshots=1e2, sweep=sweep)
    assert dataclasses.replace(study, num_trials=5).data_record() == read(TEXT).data_record()


def test_the_experiments_are_the_papers():
    first, second, third, fourth, fifth, sixth, seventh = map(load_experiment, range(1, 8))
    np.testing.assert_allclose(first.frequencies, (-0.5 + np.arange(19) / 19)[[4, 6, 17]], atol=1e-15)
    assert second.frequencies == seventh.frequencies == (-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42)
    assert [point.num_sources for point in third.points] == list(range(2, 14))
    np.testing.assert_allclose([point.separation for point in fourth.points], np.arange(0.001, 0.03, 0.002))
    assert [index + 1 for index in fifth.array.indices] == [1, 2, 3, 4, 5, 10, 15, 20]
    assert [index + 1 for index in sixth.array.indices] == [1, 2, 7, 10, 12, 14]
    assert (first.num_trials, second.num_trials, seventh.correlated_sources) == (500, 200, (0, 3))
