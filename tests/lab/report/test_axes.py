import pytest

from cpnlab.report.document import Curve, axis_label


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("flow.pps", "Flow rate (packets/s)"),
        ("link.2.loss_percent", "Link 2 loss (%)"),
        ("parameters.antnet.ant_interval_s", "Antnet ant interval (s)"),
        ("background_mbps", "Background (Mbit/s)"),
        ("Mean delay (ms)", "Mean delay (ms)"),
        ("packets/s", "packets/s"),
    ],
)
def test_a_key_becomes_words_and_a_unit(name, label):
    assert axis_label(name) == label


@pytest.mark.parametrize(
    ("xs", "is_log"),
    [
        ((1, 10, 100), True),
        ((1, 2, 4, 8, 16, 32), True),
        ((0, 1, 10, 100), False),
        (range(100, 1001, 100), False),
    ],
)
def test_values_that_grow_by_factors_get_a_logarithmic_axis(xs, is_log):
    assert Curve("", "x", "y", {"": [(x, 1.0) for x in xs]}).log_x == is_log
