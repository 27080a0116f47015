"""The figures and the picture that the manual quotes from the examples."""

import sys

import report

sys.path.insert(0, str(report.ROOT / "experiments" / "examples"))

import calibration
import jax
import local_volatility
import treatment
import tuning


def publish_calibration():
    text = (
        f"From a start at 0.3, the calibration gives {calibration.calibrate():.5f} for a true 0.2."
    )
    report.publish("examples.md", text, part=" calibration")


def publish_local_volatility():
    weights, errors = local_volatility.calibrate(jax.random.key(0))
    text = (
        f"In {len(errors)} updates, the root mean square error of the prices falls from "
        f"{errors[0]:.2f} to {errors[-1]:.3f}."
    )
    report.publish("optimum.md", text, part=" local volatility")
    report.keep(local_volatility.draw(weights, errors), "local_volatility.png")


def publish_tuning():
    found = tuning.tune()
    best = tuning.best_effort()
    text = f"Gradient ascent finds an effort of {found:.3f}, and the exact best is {best:.3f}."
    report.publish("examples.md", text, part=" tuning")


def publish_treatment():
    solution, costs = treatment.compare()
    low, high = solution.interval
    table = report.table(["rule", "expected cost"], costs.items())
    summary = f"No rule can cost less than the optimum, which lies in [{low:.2f}, {high:.2f}]."
    report.publish("treatment.md", f"{table}\n\n{summary}", part=" treatment")
    report.keep(treatment.draw(solution.policy).figure, "treatment.png")


if __name__ == "__main__":
    publish_calibration()
    publish_local_volatility()
    publish_tuning()
    publish_treatment()
