"""SigMF against its specification and its `spatial` extension."""

import hashlib
import io
import json
import tarfile
import zipfile

import numpy as np
import pytest

import mesa_jax as mj

pytest.importorskip("sigmf")

POINTS = np.array([[0, 0.3, 0], [0, 0.1, 0.05], [0.2, -0.1, 0], [0, -0.3, 0]])
CALIBRATION = {"spatial:calibration": {"caltype": "tone"}, "core:frequency": 1e6}


def save_sigmf(path, samples, datatype="cf32_le", channels=4, captures=({"core:frequency": 2.4e9},), **fields):
    path.with_suffix(".sigmf-data").write_bytes(samples.tobytes())
    described = {"core:datatype": datatype, "core:num_channels": channels, "core:version": "1.2.0"}
    annotations = fields.pop("annotations", [])
    described |= {name if ":" in name else f"core:{name}": value for name, value in fields.items()}
    captures = [{"core:sample_start": start} | capture for start, capture in enumerate(captures)]
    metadata = {"global": described, "captures": captures, "annotations": annotations}
    path.with_suffix(".sigmf-meta").write_text(json.dumps(metadata))
    return path.with_suffix(".sigmf-meta")


def save_stream(folder, index, samples, captures=({},), **fields):
    fields = {"spatial:channel_index": index, "spatial:num_elements": 4} | fields
    return save_sigmf(folder / f"rx{index}", samples.astype("<c16"), "cf64_le", 1, captures, **fields)


def save_collection(paths, **fields):
    streams = [{"name": path.stem, "hash": hashlib.sha512(path.read_bytes()).hexdigest()} for path in paths]
    collection = paths[0].with_name("array.sigmf-collection")
    collection.write_text(json.dumps({"collection": {"core:streams": streams} | fields}))
    return collection


def archived(folder, name=lambda path: path.name):
    """All of the folder, with the companion that macOS adds to each file."""
    paths = sorted(folder.glob("*.sigmf-*"))
    with tarfile.open(folder / "all.sigmf", "w") as archive:
        for path in paths:
            archive.add(path, name(path))
            archive.add(__file__, name(path).replace(path.name, f"._{path.name}"))
    return folder / "all.sigmf"


def geometry(points):
    return {"spatial:element_geometry": [{"point": point} for point in np.atleast_2d(points).tolist()]}


def at(start, **fields):
    return {"core:sample_start": start} | fields


def has_note(recording, words):
    return any(words in note for note in recording.notes)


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
        "core:datatype is 'complex'": save_sigmf(tmp_path / "f", samples, datatype="complex"),
    }.items():
        with pytest.raises(mj.InputError, match=message):
            mj.load_recording(path, mj.ula(4))
    (tmp_path / "a.sigmf-data").unlink()
    with pytest.raises(mj.InputError, match=r"a\.sigmf-data is missing"):
        mj.load_recording(tmp_path / "a.sigmf-meta")


def test_phase_offsets_of_each_capture(tmp_path, snapshots, reads_as, monkeypatch):
    monkeypatch.setattr("mesa_jax.frontend.samples.PIECE_VALUES", 4 * 7)
    paths, phase = [], "spatial:phase_offset"
    for m, samples in enumerate(snapshots):
        degrees = np.repeat([40 * m, -25 * m, 0], [50, 30, 40])  # An offset does not last into the next capture.
        captures = [at(1000, **{phase: 40 * m}), at(1050, **{phase: -25 * m}), at(1080)]
        paths.append(save_stream(tmp_path, m, samples * np.exp(1j * np.deg2rad(degrees)), captures, offset=1000))
    assert has_note(reads_as(save_collection(paths), snapshots), "rx1: Removed the phase offset of 40, -25, 0 degrees")
    reads_as(paths, snapshots)


def test_real_samples_cannot_be_aligned(tmp_path):
    path = save_sigmf(tmp_path / "a", np.ones(9, "<f4"), "rf32_le", 1, [{"spatial:phase_offset": 9}])
    with pytest.raises(mj.InputError, match=r"real.*spatial:phase_offset"):
        mj.load_recording(path)


def test_channel_index_orders_a_collection_but_not_files_given_in_turn(tmp_path, snapshots, reads_as):
    order = [2, 0, 3, 1]
    paths = [save_stream(tmp_path, m, snapshots[m], [geometry(POINTS)]) for m in order]
    recording = reads_as(save_collection(paths), snapshots)
    assert has_note(recording, "rx0, rx1, rx2, rx3") and has_note(recording, "channel_index")
    np.testing.assert_array_equal(recording.positions_m, POINTS)
    with pytest.warns(UserWarning, match="elements 2, 0, 3, 1"):
        np.testing.assert_array_equal(reads_as(paths, snapshots[order], array=None).positions_m, POINTS[order])
    recording = reads_as(save_collection(paths[:3]), snapshots[[0, 2, 3]])
    assert has_note(recording, "only elements 0, 2, 3 of 4")
    np.testing.assert_array_equal(recording.positions_m, POINTS[[0, 2, 3]])
    save_stream(tmp_path, 1, snapshots[1], **{"spatial:channel_index": 3})
    with pytest.raises(mj.InputError, match=r"rx3 and rx1 .*element 3"):
        mj.load_recording(save_collection(paths))


@pytest.mark.parametrize(("offset", "base"), [(0, 0), (5000, 5000), (5000, 0)])
def test_calibration_is_left_out(tmp_path, snapshots, reads_as, monkeypatch, offset, base):
    monkeypatch.setattr("mesa_jax.frontend.samples.PIECE_VALUES", 4 * 7)
    samples = np.insert(snapshots.T, [0] * 10 + [60] * 20, 100, axis=0).astype("<c16")
    tuned = {"core:frequency": 1e9}
    captures = [at(base, **CALIBRATION), at(base + 10, **tuned), at(base + 70, **CALIBRATION), at(base + 90, **tuned)]
    recording = reads_as(save_sigmf(tmp_path / "a", samples, "cf64_le", captures=captures, offset=offset), snapshots)
    assert recording.frequency_hz == 1e9 and has_note(recording, "Left out 30 samples marked as calibration")


def test_calibration_in_one_stream_leaves_all(tmp_path, snapshots, reads_as):
    captures = {1: [at(0, **CALIBRATION), at(20)], 2: [at(0), at(10, **CALIBRATION), at(30), at(100, **CALIBRATION)]}
    paths = [save_stream(tmp_path, m, snapshots[m], captures.get(m, [])) for m in range(4)]
    reads_as(save_collection(paths), snapshots[:, 30:100])
    reads_as(paths, snapshots[:, 30:100])


@pytest.mark.parametrize(
    ("captures", "message"),
    [
        ([CALIBRATION], "this is the calibration signal"),
        ([{"spatial:aperture_azimuth": 350}, {"spatial:aperture_bearing": {"azimuth": 20}}], "turns by 30 degrees"),
    ],
)
def test_captures_that_call_for_a_warning(tmp_path, snapshots, reads_as, captures, message):
    with pytest.warns(UserWarning, match=message):
        reads_as(save_sigmf(tmp_path / "a", snapshots.T, "cf64_le", captures=captures), snapshots)


@pytest.mark.parametrize(
    ("own", "nominal"),
    [
        (lambda m: {}, geometry(POINTS)),
        (lambda m: geometry(POINTS[m]), {}),
        (lambda m: geometry(POINTS[m]), geometry(2 * POINTS)),
        (lambda m: geometry([0, 0, 0]), geometry(POINTS)),
        (lambda m: {} if m else geometry(POINTS), {}),
    ],
)
def test_geometry_of_a_collection(tmp_path, snapshots, own, nominal):
    paths = [save_stream(tmp_path, m, snapshots[m], [own(m)]) for m in range(4)]
    np.testing.assert_array_equal(mj.load_recording(save_collection(paths, **nominal)).positions_m, POINTS)


def test_geometry_of_one_recording(tmp_path, snapshots):
    def load(*captures):
        return mj.load_recording(save_sigmf(tmp_path / "a", snapshots.T, "cf64_le", captures=captures))

    np.testing.assert_array_equal(load(geometry(POINTS), {}).positions_m, POINTS)
    for partial in (geometry(POINTS[:3]), {"spatial:element_geometry": [{"unknown": True}] * 4}):
        assert load(partial).positions_m is None and has_note(load(partial), "is not used")
    with pytest.raises(mj.InputError, match="captures differ in spatial:element_geometry"):
        load(geometry(POINTS), geometry(2 * POINTS))
    with pytest.raises(mj.InputError, match="valid spatial:element_geometry"):
        load(geometry(POINTS[:, :2]))


def test_only_unknown_required_extensions_are_refused(tmp_path, snapshots, reads_as):
    def save(name, optional):
        extensions = [{"name": name, "version": "1.0.0", "optional": optional}]
        return save_sigmf(tmp_path / "a", snapshots.T, "cf64_le", extensions=extensions)

    reads_as(save("spatial", False), snapshots)
    reads_as(save("packed", True), snapshots)
    collection = save_collection([save("packed", True)], **{"core:extensions": [{"name": "packed", "optional": False}]})
    with pytest.raises(mj.InputError, match=r"collection: .*extension 'packed'"):
        mj.load_recording(collection)
    with pytest.raises(mj.InputError, match="extension 'packed'"):
        mj.load_recording(save("packed", False))


def test_offset_and_annotations(tmp_path, snapshots, reads_as):
    def save(last):
        annotations = [at(2100, **{"core:sample_count": last - 2100})]
        return save_sigmf(tmp_path / "a", snapshots.T, "cf64_le", 4, [at(2000)], offset=2000, annotations=annotations)

    reads_as(save(2120), snapshots)
    assert has_note(reads_as(save(2122), snapshots), "runs 2 samples past the end")


def test_streams_are_aligned_by_their_offsets(tmp_path, snapshots, reads_as):
    paths = [save_stream(tmp_path, m, snapshots[m, 3 * m :], [at(3 * m)], offset=3 * m) for m in range(4)]
    assert has_note(reads_as(save_collection(paths), snapshots[:, 9:]), "core:offset")
    save_stream(tmp_path, 3, snapshots[3], [at(120)], offset=120)
    with pytest.raises(mj.InputError, match=r"rx3\.sigmf-meta .*core:offset"):
        mj.load_recording(paths)


def test_header_and_trailer_of_another_format(tmp_path, snapshots, reads_as):
    (tmp_path / "a.dat").write_bytes(b"head!" + snapshots.T.tobytes() + b"end")
    fields = {"captures": [{"core:header_bytes": 5}], "dataset": "a.dat", "trailing_bytes": 3}
    reads_as(save_sigmf(tmp_path / "a", snapshots[:0], "cf64_le", **fields), snapshots)


@pytest.mark.parametrize("name", [lambda path: path.name, lambda path: f"./{path.stem}/{path.name}"])
def test_archive_of_two_recordings(tmp_path, snapshots, reads_as, name):
    save_sigmf(tmp_path / "first", snapshots.T, "cf64_le", captures=[{"core:frequency": 1e9}])
    save_sigmf(tmp_path / "second", snapshots.T[:50].astype("<c8"), captures=[{"core:frequency": 2e9}])
    path = archived(tmp_path, name)
    with pytest.raises(mj.InputError, match=r"first, second.*`variable`"):
        mj.load_recording(path)
    with pytest.raises(mj.InputError, match=r"no recording 'third'.*first, second"):
        mj.load_recording(path, variable="third")
    assert reads_as(path, snapshots, variable="first").frequency_hz == 1e9
    assert reads_as(path, snapshots[:, :50], rtol=1e-6, variable="second").frequency_hz == 2e9


@pytest.mark.parametrize("name", [lambda path: f"all/{path.name}", lambda path: f"{path.stem}/{path.name}"])
def test_collection_in_an_archive(tmp_path, snapshots, reads_as, name):
    save_collection([save_stream(tmp_path, m, snapshots[m]) for m in (3, 1, 0, 2)])
    assert not has_note(reads_as(archived(tmp_path, name), snapshots), "hash")
    save_stream(tmp_path, 2, snapshots[2], description="edited later")
    assert has_note(reads_as(archived(tmp_path, name), snapshots), "rx2: The metadata differ")


def test_checksums_in_capitals_and_in_archives(tmp_path, snapshots, reads_as):
    sha512 = hashlib.sha512(snapshots.T.tobytes()).hexdigest().upper()
    reads_as(save_sigmf(tmp_path / "a", snapshots.T, "cf64_le", sha512=sha512), snapshots)
    path = archived(tmp_path)
    reads_as(path, snapshots)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(mj.InputError, match="truncated"):
        mj.load_recording(path)
    save_sigmf(tmp_path / "a", snapshots.T[::-1], "cf64_le", sha512=sha512)
    with pytest.raises(mj.InputError, match="core:sha512"):
        mj.load_recording(archived(tmp_path))


@pytest.mark.parametrize("wrong", ["text", [1], {"a": 1}, -1, float("nan")])
def test_wrong_fields_are_refused_or_harmless(tmp_path, snapshots, wrong):
    of_recording = ("datatype", "num_channels", "offset", "sample_rate", "extensions", "spatial:channel_index")
    of_capture = ("core:sample_start", "core:frequency", "spatial:phase_offset", "spatial:element_geometry")
    for fields in [*({name: wrong} for name in of_recording), *({"captures": [{name: wrong}]} for name in of_capture)]:
        path = save_sigmf(tmp_path / "a", snapshots.T, **{"datatype": "cf64_le"} | fields)
        try:
            recording = mj.load_recording(path)
        except mj.InputError as error:
            assert "SigMF" in str(error)
        else:
            np.testing.assert_allclose(recording.covariance, snapshots @ snapshots.conj().T / 120)
            assert recording.frequency_hz in (None, 2.4e9)


def test_streams_that_dropped_samples_are_aligned(tmp_path, snapshots, reads_as):
    def kept(index, *spans):
        starts = np.cumsum([0, *map(len, spans)]).tolist()
        captures = [
            at(start, **{"core:global_index": 7000 + span[0]}) for start, span in zip(starts, spans, strict=False)
        ]
        return save_stream(tmp_path, index, snapshots[index, np.concatenate(spans)], captures)

    paths = [kept(0, range(120)), kept(1, range(3, 120)), kept(2, range(20), range(30, 70), range(71, 120))]
    paths.append(kept(3, range(25), range(40, 110)))
    shared = np.r_[3:20, 40:70, 71:110]
    assert has_note(reads_as(save_collection(paths), snapshots[:, shared]), "11 samples were dropped")


def test_streams_must_be_recorded_together(tmp_path, snapshots, reads_as):
    def save(last):
        times = [*["2024-05-01T12:00:00Z"] * 3, last]
        return [save_stream(tmp_path, m, snapshots[m], [{"core:datetime": time}]) for m, time in enumerate(times)]

    reads_as(save("2024-05-01T14:00:00.123456789+02:00"), snapshots)
    with pytest.warns(UserWarning, match=r"rx3.* 10 s after"):
        reads_as(save("2024-05-01T12:00:10Z"), snapshots)
    with pytest.raises(mj.InputError, match=r"rx3.* 3 days after"):
        mj.load_recording(save("2024-05-04T12:00:00Z"))


@pytest.mark.parametrize("datatype", ["cf16_le", "ci64_le", "complex64", "cf32_lame", "CF32_LE", "f32_le", 32])
def test_an_invalid_datatype_is_not_guessed_at(tmp_path, snapshots, datatype):
    with pytest.raises(mj.InputError, match="core:datatype is"):
        mj.load_recording(save_sigmf(tmp_path / "a", snapshots.T, datatype))


def test_carriers_may_differ_by_rounding_and_a_rolling_array_is_named(tmp_path, snapshots, reads_as):
    carriers = [{"core:frequency": hertz} for hertz in (2412345678.9, 2412345679, float(np.float32(2412345679)))]
    reads_as([save_stream(tmp_path, m, snapshots[m], carriers[m % 3 :]) for m in range(4)], snapshots)
    with pytest.warns(UserWarning, match=r"30 degrees .*aperture_rotation"):
        reads_as(
            save_sigmf(tmp_path / "a", snapshots.T, "cf64_le", 4, [{}, {"spatial:aperture_rotation": 30}]), snapshots
        )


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
        patch.setattr("mesa_jax.io.stored.MAX_LOADED_BYTES", 5000)
        with pytest.raises(mj.InputError, match=r"Unpacking.*limit"):
            mj.load_recording(path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(mj.InputError, match="truncated"):
        mj.load_recording(path)
