"""The examples and the coverage experiment, at sizes that suit a test."""

from pathlib import Path

import american_greeks
import calibration
import gas_storage
import interval_coverage
import own_model
import pytest
import real_option
import sequential_test
import training
import treatment
import tuning

pytestmark = pytest.mark.slow


def test_intervals_hold_as_often_as_they_claim():
    held, _ = interval_coverage.coverage(*interval_coverage.cases()["put, 2 dates"], 40)
    assert held >= interval_coverage.lowest_plausible(40)


def test_the_coverage_check_catches_errors_taken_over_paths_that_share_noise():
    right, wrong = interval_coverage.with_shared_noise(200)
    assert wrong < interval_coverage.lowest_plausible(200) <= right


def test_calibration_recovers_the_volatility():
    assert calibration.calibrate() == pytest.approx(0.2, abs=0.002)


def test_training_through_the_optimum_raises_it():
    values = training.train(steps=40, size=8, dates=6, paths=512)
    assert values[-5:].mean() > values[:5].mean() + 0.05


def test_tuning_finds_the_best_effort():
    assert tuning.tune() == pytest.approx(tuning.best_effort(), rel=0.03)


def test_the_learned_treatment_rule_beats_a_fixed_threshold():
    _, costs = treatment.compare(thresholds=[1.5])
    learned, *others = costs.values()
    assert all(learned.mean + 4 * (learned.stderr + other.stderr) < other.mean for other in others)


def test_an_equinox_module_is_trained_saved_and_loaded():
    """Andersen and Broadie (2004) give [13.892, 13.934], and a binomial tree 13.902."""
    loaded = own_model.main(rtol=0.01)
    assert loaded.converged and loaded.interval[0] < 13.902 < loaded.interval[1]
    assert loaded.policy([160.0, 90.0], 4) and not loaded.policy([110.0, 108.0], 4)


def test_the_american_put_has_quantlibs_value():
    low, high = american_greeks.main().interval
    assert low <= 4.4866744 <= high


@pytest.mark.parametrize("example", [gas_storage, real_option, sequential_test])
def test_an_example_converges_and_draws_its_picture(example):
    assert example.main().converged
    assert Path(f"{example.__name__}.png").exists()
