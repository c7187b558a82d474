"""Monte Carlo studies: their definition, running and stored results.

Definition  `study` (start here), `study_file`, `validators`, `sweep`, `arrays`, `scenes`, `imperfections`, `methods`
Running     `run` cuts a study into `blocks` and gives them to `pools`, where a `worker` runs `draws` and each `trial`
Checks      `units` refuses a user's method in the wrong unit; `fingerprint` and `recheck`, one that has changed
Results     `records` gives the stored types, `storage` the folder, and `results` reads it with `errors` and `metrics`

`experiments` holds the paper's studies, and `throughput` measures speed for `mesa-jax bench`.
"""
