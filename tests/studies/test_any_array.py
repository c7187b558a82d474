"""Studies on a `SensorArray`, and with models: what is read, what is refused, and the scenes that are drawn."""

import dataclasses
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.studies.blocks import Span
from mesa_jax.studies.worker import excerpt_for

LINE = {"array": None, "positions": [0, 0.4, 1.3, 1.9]}
SPHERE = {"elevation": True, "elevations_deg": 30}
RANDOM = {"angles_deg": None, "num_sources": 3}


def study_with(**changes):
    settings = {"array": "circular:5,0.42", "angles_deg": [-170, 40], "snr_db": 10, "num_snapshots": 100}
    return mj.Study(**settings | changes)


def draw_directions(study, count):
    """Azimuths, elevations, and the angles between each two sources."""
    point = study.points[0]

    def scene(key):
        return study.scenes.scene(key, point, point.num_sources, bool(point.separation))

    scenes = jax.jit(jax.vmap(scene))(jax.random.split(jax.random.key(0), count))
    azimuths = np.asarray(scenes.angles_deg)
    elevations = 0 * azimuths if scenes.elevations_deg is None else np.asarray(scenes.elevations_deg)
    return azimuths, elevations, gaps_between(azimuths, elevations)


def gaps_between(azimuths, elevations):
    (first, second), azimuths, elevations = (
        np.triu_indices(azimuths.shape[1], 1),
        np.radians(azimuths),
        np.radians(elevations),
    )
    level = (
        np.cos(elevations[:, first]) * np.cos(elevations[:, second]) * np.cos(azimuths[:, first] - azimuths[:, second])
    )
    return np.degrees(np.arccos(level + np.sin(elevations[:, first]) * np.sin(elevations[:, second])))


def test_a_name_positions_and_an_object_describe_one_study():
    array = mj.rectangular(3, 2, 0.04, wavelengths=[0.1, 0.2], elevation=True)
    keys = {"wavelengths": [0.1, 0.2], "elevation": True}
    with jax.enable_x64(False):
        studies = [
            study_with(array="rectangular:3,2,40mm", **keys),
            study_with(array="rectangular:3,2", spacing=0.04, **keys),
            study_with(array=None, positions=np.asarray(array.positions).tolist(), **keys),
        ]
    for study in studies:
        assert study.array.positions.dtype == np.float64
        assert dataclasses.replace(study, num_trials=5).data_record() == study_with(array=array).data_record()
    assert study_with(array=[0, 1, 4], angles_deg=[5], wavelengths=[1, 2]).array.positions.tolist() == [0, 0.5, 2]


def test_an_array_with_gains_is_recorded_under_strict_promotion():
    array = mj.circular(3, 0.25, gains=[1, 1j, 2])
    with jax.numpy_dtype_promotion("strict"):
        assert list(map(complex, study_with(array=array).data_record()["gains"])) == [1, 1j, 2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"positions": [0, 1]}, "array and positions"),
        ({"array": [[0, 0], [0.5, 0]]}, r"\[0, 0\].* positions"),
        ({"array": [0, 0.4, 1.3]}, r"0\.4.* positions"),
        ({"array": None, "positions": [[0, 0], [1]]}, "(?i)positions.* row"),
        ({"array": "circular:6,46mm"}, "metres"),
        ({"spacing": 0.4}, "spacing .*circular"),
        ({"array": mj.circular(5, 0.42), "elevation": True}, "elevation .*SensorArray"),
        ({"array": "mra:6", "elevation": True}, "(?i)elevation.* line|line.* elevation"),
        ({"array": "mra:6"}, "angles_deg: .*-170.* -90 to 90"),
        ({"angles_deg": None, "frequencies": [0.1]}, "^frequencies .*LinearArray"),
        (RANDOM | {"random": {"min_separation": 0.1}}, "^min_separation .*LinearArray"),
        ({"elevations_deg": 10}, "^elevations_deg .* elevation"),
        (SPHERE | {"elevations_deg": [10]}, "elevations_deg .*1 .*2 angles_deg"),
        (SPHERE | RANDOM | {"random": True}, "elevations_deg .*elevation_range_deg"),
        ({"angles_deg": [-180, 180]}, "angles_deg: .*-180 and 180"),
        (SPHERE | {"elevations_deg": 90}, r"angles_deg: .*90\) and .*90\)"),
        ({"separation_deg": 200}, "separation_deg .*200"),
        (RANDOM | {"random": {"min_separation_deg": 121}}, "random: 3 sources .*separation"),
        (
            RANDOM | {"elevation": True, "random": {"min_separation_deg": 100}},
            "random: 3 sources .*elevation_range_deg",
        ),
        (RANDOM | {"random": {"sector_deg": [60, -60]}}, r"random.sector_deg .*\[60, -60\]"),
        (LINE, "-170.* -10.* x >= 0"),
        (LINE | {"angles_deg": [85], "separation_deg": 12}, " 97.* 83"),
        (LINE | RANDOM | {"random": {"sector_deg": [0, 100]}}, " 100.* 80"),
        (LINE | {"angles_deg": [30, 150], "prior": {"sector_deg": [0, 170]}}, "angles_deg: .*30 and 150"),
        (SPHERE | {"elevations_deg": [5, -20], "prior": {"sector_deg": [0, 200]}}, r"\(elevation 20\).* z >= 0"),
        ({"methods": "ss_music"}, "SS-MUSIC .*LinearArray.*mesa, music, bartlett, mvdr"),
        ({"methods": "mesa_paper"}, "mesa_paper .*LinearArray"),
        ({"methods": [{"name": "mesa", "history": True}]}, "history .*LinearArray"),
        ({"methods": "music", "angles_deg": [0, 50, 100, 150, 200]}, "MUSIC .*sources .*sensors"),
        ({"methods": "music", "model": "auto"}, "^model .*'mesa'.* methods"),
        ({"methods": [{"name": "music", "model": "auto"}]}, "^model .*'music'"),
        ({"model": "all"}, "^model .*'all'"),
        ({"model": {"sensor_error": True}}, "'sensor_error'.*'sensor_errors'"),
        ({"model": {"sensor_errors": 1}}, "model.sensor_errors .*1"),
    ],
)
def test_a_mistake_is_refused_by_its_cause(changes, message):
    with pytest.raises(mj.InputError, match=message):
        study_with(**changes)


def test_a_model_reaches_each_mesa_that_lacks_its_own_and_is_part_of_its_definition():
    own = [mj.Method("mesa", label=str(model), model=model) for model in ("ideal", {"correlation": True})]
    study = study_with(methods=["mesa", *own, "music+refine"], model="auto")
    assert [method.model for method in study.all_methods] == [
        mj.Model.auto(),
        mj.Model(),
        mj.Model(correlation=True),
        None,
    ]
    assert [method.definition() for method in own] == [{"name": "mesa"}, {"name": "mesa", "model": ["correlation"]}]
    assert study.with_methods(["mesa"]).all_methods[0].model == mj.Model.auto()
    assert study.data_record() == study_with().data_record()


def test_random_sources_are_uniform_round_the_whole_circle_and_keep_their_gap():
    azimuths, _, gaps = draw_directions(study_with(**RANDOM, random={"min_separation_deg": 70}), 4000)
    np.testing.assert_allclose(np.quantile(azimuths, [0, 0.25, 0.5, 1], axis=0).T, [[-180, -90, 0, 180]] * 3, atol=9)
    expected = gaps_between(np.random.default_rng(0).uniform(0, 360, (50000, 3)), np.zeros((50000, 3)))
    expected = expected[expected.min(axis=1) >= 70]
    assert gaps.min() >= 70
    np.testing.assert_allclose(*(np.quantile(each, [0.1, 0.5, 0.9], axis=0) for each in (gaps, expected)), atol=3)


def test_by_default_random_sources_face_a_slanted_line():
    azimuths = draw_directions(
        study_with(**RANDOM, array=None, positions=np.outer([0, 1, 4], [0.3, 0.3]), random=True), 500
    )[0]
    np.testing.assert_allclose([azimuths.min(), azimuths.max()], [-105, 15], atol=1)


def test_on_the_sphere_separations_are_angles_and_a_sector_may_cross_the_back():
    random = {"sector_deg": [120, -120], "elevation_range_deg": [20, 80], "min_separation_deg": 25}
    azimuths, elevations, gaps = draw_directions(
        study_with(**RANDOM, elevation=True, random=random, separation_deg=8), 500
    )
    np.testing.assert_allclose(gaps[:, 2], 8)
    assert 25 <= gaps[:, :2].min() < 26 and 120 <= np.abs(azimuths).min() < 121 and azimuths.max() <= 180
    assert 20 <= elevations.min() < 21 and 75 < elevations.max() <= 80


def test_a_block_of_a_long_sweep_is_sent_only_the_points_near_it():
    def size(count):
        study = study_with(snr_db=None, sweep={"snr_db": np.arange(count) / 1000})
        return len(pickle.dumps(excerpt_for(study, Span(2, 512, 1024), 512)))

    assert size(20000) == pytest.approx(size(5000), rel=0.01)


def test_the_shipped_studies_are_read():
    circle, imperfect, sparse = map(mj.load_study, sorted((Path(__file__).parents[2] / "examples").glob("*.toml")))
    assert [part.array.num_sensors for part in sparse.parts.values()] == [8] * 3
    np.testing.assert_allclose(draw_directions(circle, 100)[2], 12)
    assert [(method.model, method.coverage) for method in imperfect.all_methods] == [
        (None, True),
        (mj.Model.auto(), True),
    ]
