"""Studies on a `SensorArray`, and with models: what is read, what is refused, and the scenes that are drawn."""

import dataclasses
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.studies.storage import Block, Span
from mesa_jax.studies.worker import excerpt

LINE = {"array": None, "positions": [0, 0.4, 1.3, 1.9]}
SPHERE = {"elevation": True, "elevations_deg": 30}
RANDOM = {"angles_deg": None, "num_sources": 3}


def study_with(**changes):
    settings = {"array": "circular:5,0.42", "angles_deg": [-170, 40], "snr_db": 10, "num_snapshots": 100}
    return mj.Study(**settings | changes)


def drawn(study, count):
    """Azimuths, elevations, and the angles between each two sources."""
    point = study.points[0]

    def scene(key):
        return study.scenes.scene(key, point, point.num_sources, bool(point.separation))

    scenes = jax.jit(jax.vmap(scene))(jax.random.split(jax.random.key(0), count))
    around = np.asarray(scenes.angles_deg)
    up = 0 * around if scenes.elevations_deg is None else np.asarray(scenes.elevations_deg)
    return around, up, gaps_between(around, up)


def gaps_between(around, up):
    (first, second), around, up = np.triu_indices(around.shape[1], 1), np.radians(around), np.radians(up)
    level = np.cos(up[:, first]) * np.cos(up[:, second]) * np.cos(around[:, first] - around[:, second])
    return np.degrees(np.arccos(level + np.sin(up[:, first]) * np.sin(up[:, second])))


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
        ({"positions": [0, 1]}, "array and positions both"),
        ({"array": [[0, 0], [0.5, 0]]}, "go in positions"),
        ({"array": [0, 0.4, 1.3]}, "go in positions"),
        ({"array": None, "positions": [[0, 0], [1]]}, "as many in every row"),
        ({"array": "circular:6,46mm"}, "in metres"),
        ({"spacing": 0.4}, "spacing has no effect"),
        ({"array": mj.circular(5, 0.42), "elevation": True}, "Leave elevation out"),
        ({"array": "mra:6", "elevation": True}, "lie on a line"),
        ({"array": "mra:6"}, "at -170, but this array sees only -90 to 90"),
        ({"angles_deg": None, "frequencies": [0.1]}, "frequencies is in frequency.*angles_deg"),
        (RANDOM | {"random": {"min_separation": 0.1}}, "min_separation is in frequency"),
        ({"elevations_deg": 10}, "elevations_deg needs an array that estimates elevation"),
        (SPHERE | {"elevations_deg": [10]}, "lists 1 for 2"),
        (SPHERE | RANDOM | {"random": True}, "elevation_range_deg in its place"),
        ({"angles_deg": [-180, 180]}, "one direction"),
        (SPHERE | {"elevations_deg": 90}, "one direction"),
        ({"separation_deg": 200}, "over 180 apart"),
        (RANDOM | {"random": {"min_separation_deg": 121}}, "do not fit"),
        (RANDOM | {"elevation": True, "random": {"min_separation_deg": 100}}, "rarely or never fit"),
        (RANDOM | {"random": {"sector_deg": [60, -60]}}, "low below high"),
        (LINE, "at -170, which this array cannot tell from -10: it reports only x >= 0"),
        (LINE | {"angles_deg": [85], "separation_deg": 12}, "at 97, which .* from 83"),
        (LINE | RANDOM | {"random": {"sector_deg": [0, 100]}}, "at 100, which .* from 80"),
        (LINE | {"angles_deg": [30, 150], "prior": {"sector_deg": [0, 170]}}, "one direction"),
        (SPHERE | {"elevations_deg": [5, -20], "prior": {"sector_deg": [0, 200]}}, r"\(elevation 20\).* only z >= 0"),
        ({"methods": "ss_music"}, "SS-MUSIC needs a LinearArray.*mesa, music, bartlett, mvdr"),
        ({"methods": "mesa_paper"}, "needs a LinearArray"),
        ({"methods": [{"name": "mesa", "history": True}]}, "history needs a LinearArray"),
        ({"methods": "music", "angles_deg": [0, 50, 100, 150, 200]}, "fewer sources than sensors"),
        ({"methods": "music", "model": "auto"}, "model applies to the method 'mesa'"),
        ({"methods": [{"name": "music", "model": "auto"}]}, "model applies to .* refined methods"),
        ({"model": "all"}, 'model must be "auto", "ideal" or a table'),
        ({"model": {"sensor_error": True}}, "Did you mean 'sensor_errors'"),
        ({"model": {"sensor_errors": 1}}, "model.sensor_errors must be true or false"),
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
    around, _, gaps = drawn(study_with(**RANDOM, random={"min_separation_deg": 70}), 4000)
    np.testing.assert_allclose(np.quantile(around, [0, 0.25, 0.5, 1], axis=0).T, [[-180, -90, 0, 180]] * 3, atol=9)
    expected = gaps_between(np.random.default_rng(0).uniform(0, 360, (50000, 3)), np.zeros((50000, 3)))
    expected = expected[expected.min(axis=1) >= 70]
    assert gaps.min() >= 70
    np.testing.assert_allclose(*(np.quantile(each, [0.1, 0.5, 0.9], axis=0) for each in (gaps, expected)), atol=3)


def test_by_default_random_sources_face_a_slanted_line():
    around = drawn(study_with(**RANDOM, array=None, positions=np.outer([0, 1, 4], [0.3, 0.3]), random=True), 500)[0]
    np.testing.assert_allclose([around.min(), around.max()], [-105, 15], atol=1)


def test_on_the_sphere_separations_are_angles_and_a_sector_may_cross_the_back():
    random = {"sector_deg": [120, -120], "elevation_range_deg": [20, 80], "min_separation_deg": 25}
    around, up, gaps = drawn(study_with(**RANDOM, elevation=True, random=random, separation_deg=8), 500)
    np.testing.assert_allclose(gaps[:, 2], 8)
    assert 25 <= gaps[:, :2].min() < 26 and 120 <= np.abs(around).min() < 121 and around.max() <= 180
    assert 20 <= up.min() < 21 and 75 < up.max() <= 80


def test_a_block_of_a_long_sweep_is_sent_only_the_points_near_it():
    def size(count):
        study = study_with(snr_db=None, sweep={"snr_db": np.arange(count) / 1000})
        return len(pickle.dumps(excerpt(study, Block(study.methods[0], Span(2, 512, 1024), 512))))

    assert size(20000) == pytest.approx(size(5000), rel=0.01)


def test_the_shipped_studies_are_read():
    circle, imperfect, sparse = map(mj.load_study, sorted((Path(__file__).parents[2] / "examples").glob("*.toml")))
    assert [part.array.num_sensors for part in sparse.parts.values()] == [8] * 3
    np.testing.assert_allclose(drawn(circle, 100)[2], 12)
    assert [(method.model, method.coverage) for method in imperfect.all_methods] == [
        (None, True),
        (mj.Model.auto(), True),
    ]
