import numpy as np
import pytest
from scipy import stats

import jaxos
from jaxos.sampling.estimate import Moments


def test_merged_moments_equal_those_of_the_whole_sample():
    sample = 1e6 + np.random.default_rng(0).exponential(size=(1, 1000))
    total = Moments.empty()
    for part in np.split(sample, [3, 400], axis=1):
        sums = np.array([((part - part[:, :1]) ** power).sum(axis=1) for power in (1, 2, 3, 4)])
        total = total.merge(Moments.from_sums(part.shape[1], part[:, 0], sums))
    np.testing.assert_allclose(total.estimate().stderr, stats.sem(sample[0]))
    np.testing.assert_allclose(total.events, 1000 / stats.kurtosis(sample[0], fisher=False))


def test_few_blocks_give_students_interval():
    assert jaxos.Estimate(0.0, 1.0, 4).interval(0.9)[1] == pytest.approx(stats.t(4).ppf(0.95))


@pytest.mark.parametrize(
    ("mean", "stderr", "text"),
    [
        (24.66677, 0.000999, "24.6668 ± 0.0010"),
        (-7.6871, 0.0112, "-7.687 ± 0.011"),
        (1234.5, 99.7, "1234 ± 100"),
    ],
)
def test_an_estimate_prints_to_the_second_digit_of_its_error(mean, stderr, text):
    assert str(jaxos.Estimate(mean, stderr)) == text
