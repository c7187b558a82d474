"""What impulses cost the sample covariance and the robust one: `python -m bench.impulses`."""

import mesa_jax as mj
from bench.scenes import print_row

METHODS = [{"name": "mesa", "label": "sample"}, {"name": "mesa", "robust": True, "label": "robust"}]


def main() -> None:
    scene = {"array": "mra:6", "angles_deg": [-20, 10, 35], "snr_db": 10, "num_snapshots": 200, "num_trials": 1000}
    print_row(["Impulses", "Covariance", "RMSE / bound"], heading=True)
    for impulses in (None, {"share": 0.02, "power_db": 30}):
        for row in mj.run_study(mj.Study(**scene, methods=METHODS, impulses=impulses)).summary:
            print_row([impulses, row["method"], f"{row['rmse'] / row['bound']:.2f}"])


if __name__ == "__main__":
    main()
