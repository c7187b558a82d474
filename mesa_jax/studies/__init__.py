"""Monte Carlo studies: their definition, running and stored results.

Definition  `study` (start here), `study_file`, `validators`, `sweep`, `arrays`, `scenes`, `imperfections`, `methods`
Running     `run` cuts its `jobs` into `blocks` for `pools`, where a `worker` runs `draws` and each `trial`
Checks      `units` refuses a user's method in the wrong unit; `fingerprint` and `recheck`, one that has changed
Results     `records` gives the stored types, `storage` the folder, and `results` reads it with `errors` and `metrics`
Explaining  `replay` draws a stored trial again, and `predictions` says where `predict_errors` applies

`experiments` holds the paper's studies, and `throughput` measures speed for `mesa-jax bench`.
"""
