"""Studies on a real Dask cluster of two processes, all on the loopback address. Two CPU devices stand for cards."""

import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import mesa_jax as mj
from mesa_jax.cli import main
from mesa_jax.studies import pools
from mesa_jax.studies.pools import DeviceReport, connect

distributed = pytest.importorskip("distributed")

FILE = (
    'array = "mra:6"\nfrequencies = [-0.2, 0.1]\nnum_snapshots = 100\nmethods = "ss_esprit"\nsweep.snr_db = [0, 10, 20]'
)


def local_cluster(**settings):
    return distributed.LocalCluster(
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
        **settings,
    )


@pytest.fixture
def cluster(child_environment, child_preamble):
    two_devices = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    with local_cluster(n_workers=0, env=child_environment | two_devices, preload=[child_preamble]) as running:
        yield running


@pytest.mark.gpu
def test_a_run_waits_for_a_worker_on_the_default_device(make_study, numbers, child_environment, child_preamble):
    if jax.default_backend() == "cpu":
        pytest.skip("on a CPU the next test waits for its workers too")
    study = make_study(methods=lambda c, a, k: c[1, :2].real / 8)
    with (
        local_cluster(n_workers=0, env=child_environment, preload=[child_preamble]) as empty,
        connect(empty.scheduler_address) as client,
        ThreadPoolExecutor(1) as background,
    ):
        run = background.submit(mj.run_study, study, client=client)
        empty.scale(1)
        assert numbers(run.result()) == numbers(mj.run_study(study))


@pytest.mark.cpu
def test_a_cluster_gives_the_local_result_though_a_worker_dies(cluster, make_study, numbers, tmp_path, monkeypatch):
    def slow(covariance, array, num_sources):
        time.sleep(0.005 * ("JAX_NUM_CPU_DEVICES" in os.environ))  # on the workers alone
        return np.array([-0.2, 0.1]) + 1e-3 * covariance[1, :2].real

    study, out = make_study(methods=mj.Method(slow, jit=False)), tmp_path / "python"
    with connect(cluster.scheduler_address) as client, ThreadPoolExecutor(1) as background:
        run = background.submit(mj.run_study, study, out, client=client)
        cluster.scale(2)
        client.wait_for_workers(2)
        victim = min(client.run(os.getpid).values())
        while not (run.done() or any(out.glob("trials/*/*.npz"))):
            time.sleep(0.01)
        os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        assert not run.done()
        results = run.result()
        assert victim not in client.run(os.getpid).values()
    assert results.record["runs"][0]["cluster"] == "dask"
    assert numbers(results) == numbers(mj.run_study(study))

    file, out = tmp_path / "study.toml", tmp_path / "command"
    file.write_text(FILE)
    monkeypatch.setenv("MESA_JAX_CACHE_DIR", "off")
    monkeypatch.setattr("mesa_jax.plots.study.save_figures", lambda *_: [])
    assert main(["study", str(file), f"--out={out}", "--trials=100", f"--scheduler={cluster.scheduler_address}"]) == 0
    assert numbers(mj.load_results(out)) == numbers(mj.run_study(make_study(methods="ss_esprit")))

    with connect(cluster.scheduler_address) as client:
        client.wait_for_workers(2)
        folder = (spread := mj.run_study(study, client=client)).folder
        assert len({np.load(path)["device"].item() for path in folder.glob("trials/*/*.npz")}) == 2
        assert numbers(spread) == numbers(results)

        def endless(covariance, array, num_sources):
            return endless(covariance, array, num_sources)

        with pytest.raises(RecursionError, match="in endless"):
            mj.run_study(make_study(methods=mj.Method(endless, jit=False)), client=client)

        with monkeypatch.context() as patch, pytest.raises(mj.InputError, match="CUDA_VISIBLE_DEVICES"):
            patch.setattr(pools, "report_devices", lambda: DeviceReport("host", os.getpid(), ("card",), True, ()))
            mj.run_study(study, client=client)

        ours = mj.__version__
        for address in client.nthreads():
            client.run(lambda: setattr(mj, "__version__", ours))
            client.run(lambda: setattr(mj, "__version__", "0.0.9"), workers=[address])
            with pytest.raises(mj.InputError, match=r"worker .*0\.0\.9"):
                mj.run_study(study, client=client)


def test_an_unreachable_scheduler_is_named():
    with socket.socket() as reserved:  # bound and not listening: closed, and no one else can take it
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"scheduler .*{address}"):
            connect(address, timeout=0.5)
