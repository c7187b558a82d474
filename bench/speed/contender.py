"""One version of the package in a process of its own, solving a file of trials once for each line of its input.

A line that is not empty names a file for the estimates. It is run as a script by any Python that has some version
installed, and so uses only the released API.
"""

import json
import resource
import sys
import time
from functools import partial
from pathlib import Path


def _peak_bytes() -> int:
    """This process's peak resident memory. On Linux, `getrusage` would give the parent's if that is larger."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    import jax
    import numpy as np

    import mesa_jax as mj

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    task = dict(np.load(sys.argv[1]))
    array, options = mj.LinearArray(task["indices"]), mj.MesaOptions.paper() if task["paper"] else mj.MesaOptions()

    def estimator(covariance: jax.Array) -> mj.Estimate:
        return mj.mesa(covariance, array, int(task["sources"]), options=options)

    def loss(covariances: jax.Array) -> jax.Array:
        return (estimator(covariances).frequencies ** 2).sum()

    calls = {"jit": jax.jit(estimator), "grad": jax.jit(jax.grad(loss))}
    call = calls.get(str(task["call"]), partial(mj.map_trials, estimator))
    for line in sys.stdin:
        start = time.perf_counter()
        found = jax.block_until_ready(call(task["covariances"]))
        seconds = time.perf_counter() - start
        if path := line.strip():
            np.savez(path, frequencies=found.frequencies, nll=found.nll, status=found.status)
        print(json.dumps([seconds, _peak_bytes()]), flush=True)


if __name__ == "__main__":
    main()
