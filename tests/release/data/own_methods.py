"""The study of the folders called `own`, whose methods are Python functions."""

from functools import partial

import mesa_jax as mj


def first_lag(covariance, array, num_sources, scale):
    return scale * covariance[1, :num_sources].imag


def study(effort=2, scale=1e-3, function=first_lag):
    ours = mj.Method(partial(mj.mesa, options=mj.MesaOptions(effort=effort)), label="ours")
    methods = [ours, mj.Method(partial(function, scale=scale), label="theirs")]
    return mj.Study(array="mra:4", angles_deg=[-20, 30], snr_db=10, num_snapshots=100, methods=methods, num_trials=8)
