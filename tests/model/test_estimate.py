"""An estimate prints as a short table, whatever its leaves are; and a model is found by its name."""

import jax
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.model.estimate import Info, named_model

ONE = mj.Estimate(*map(np.array, ([-0.25, 0.0], [-30.0, 0.0], [1.0, 2.0], 0.1, 7.0, 0)), Info())


def test_one_trial():
    assert [line.split() for line in str(ONE).splitlines()[2:]] == [
        ["1", "-30.000", "-0.25000", "1"],
        ["2", "0.000", "0.00000", "2"],
        ["Noise", "power", "0.1.", "Status", "CONVERGED."],
    ]


def test_many_trials_stay_short():
    text = str(jax.tree.map(lambda leaf: np.broadcast_to(leaf, (50, 40, *leaf.shape)), ONE))
    assert text.count("\n") < 15 and "50 x 40 trials" in text and text.endswith("Status: 2,000 CONVERGED.")


def test_tracers_and_placeholders():
    texts = []
    jax.eval_shape(lambda estimate: texts.append(str(estimate)), ONE)
    assert "2 sources" in texts[0] and "traced" in texts[0]
    for change in (np.shape, np.sum, lambda leaf: leaf + 9, lambda _: None):
        assert str(jax.tree.map(change, ONE)).startswith("Estimate(")


def test_models_by_name():
    assert (named_model("auto"), named_model("ideal")) == (mj.Model.auto(), mj.Model())
    for name in ("all", None, ["auto"]):
        with pytest.raises(mj.InputError, match="model"):
            named_model(name)
