import numpy as np
import pytest

from parcm.cli.rounding import barred


@pytest.mark.parametrize(
    ("values", "bar", "digits", "text"),
    [
        (0.0040623526, 2.3e-7, None, "0.0040624 ± 3e-07"),
        (7524.235, 41.0, None, "7520 ± 50"),
        (-3e-12, 2e-11, None, "0 ± 3e-11"),
        ([0.25, -1e-9], 0.0015, None, "[0.250, 0] ± 0.002"),
        (418.975292857, 1e-9, 10, "418.9752929 ± 5e-08"),
        (1820.4, None, None, "1800 (no error bar)"),
    ],
)
def test_a_number_ends_at_its_bar(values, bar, digits, text):
    assert barred(values, bar, digits) == text


def test_what_is_shown_holds_all_that_the_bar_held():
    random = np.random.default_rng(0)
    for value, bar in 10.0 ** random.uniform(-12, 12, (500, 1)) * 10.0 ** random.uniform([0, -12], [0, 1], (500, 2)):
        shown, width = map(float, barred(value, bar).split(" ± "))
        assert abs(shown - value) + bar <= width * (1 + 1e-3) and width <= 3 * bar
