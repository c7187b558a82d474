"""One version of the package in a process of its own, solving a file of trials once for each line of its input.

It is run as a script by any Python that has some version installed, and so uses only the released API.
"""

import json
import resource
import sys
import time
from pathlib import Path


def peak_bytes() -> int:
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
    settings = {"options": options, "num_snapshots": int(task["snapshots"]) or None}

    def estimator(covariance: jax.Array) -> mj.Estimate:
        return mj.mesa(covariance, array, int(task["sources"]), **settings)

    for _ in sys.stdin:
        start = time.perf_counter()
        mj.map_trials(estimator, task["covariances"])
        print(json.dumps([time.perf_counter() - start, peak_bytes()]), flush=True)


if __name__ == "__main__":
    main()
