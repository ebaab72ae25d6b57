from random import Random

import pytest

from cpnd.routing.estimators import DelayEstimator, LossEstimator


def delay_after(*samples):
    estimator = DelayEstimator()
    for sample in [10.0] * 20 + list(samples):
        estimator.add(sample)
    return estimator.mean


def test_a_new_level_of_delay_shows_in_three_samples_and_a_spike_does_not():
    assert delay_after(70, 70, 70) == 70
    assert delay_after(3, 3, 3) == 3
    assert delay_after(300, 10) < 10.1
    assert delay_after(110, 70, 30, 10) < 10.2


def test_a_new_jitter_shows_in_a_few_samples_and_a_stall_is_none():
    def jitter_after(*samples):
        estimator = DelayEstimator()
        for sample in [10.0] * 20 + list(samples):
            estimator.add(sample)
        return estimator.jitter

    assert jitter_after(14, 7, 9, 13, 8) > 3
    assert jitter_after(110, 70, 30, 10, 10) < 0.3


def feed(estimator, random, rate, packets):
    for _ in range(packets // 10):
        estimator.add(10, sum(random.random() < rate for _ in range(10)), 0)
    return estimator.loss


@pytest.mark.parametrize("seed", range(5))
def test_loss_follows_a_change_however_long_the_history(seed):
    estimator, random = LossEstimator(), Random(seed)
    assert feed(estimator, random, 0, 10_000) == 0
    assert feed(estimator, random, 0.1, 200) > 0.04
    assert feed(estimator, random, 0.1, 3000) == pytest.approx(0.1, abs=0.02)
    assert feed(estimator, random, 0, 150) < 0.005


def test_one_loss_counts_for_nothing():
    estimator = LossEstimator()
    estimator.add(5, 1, 0)
    assert estimator.loss == 0
