"""The order of the slices, as JSON files really state it."""

import pytest

from dipy_antipodal.corrections.motion.slice_order import stated_order, usual_orders


@pytest.mark.parametrize(
    "keys, expected",
    [
        ({"SliceTiming": [0, 1.0, 0.5, 0.0025, 1.0025, 0.4975]}, [0, 2, 1, 0, 2, 1]),
        ({"SliceTiming": [0, 1500, 500, 2000, 1000, 2500]}, [0, 3, 1, 4, 2, 5]),
        (
            {"SliceTiming": [0, 3, 1, 4, 2, 5], "SliceEncodingDirection": "j-"},
            [5, 2, 4, 1, 3, 0],
        ),
    ],
)
def test_stated_times_give_the_excitations(keys, expected):
    assert stated_order(keys, 6).excitations.tolist() == expected


@pytest.mark.parametrize("times", [None, [0] * 6, [0, 1, 2], ["0"] * 6, "ascending"])
def test_times_that_do_not_fit_the_image_state_nothing(times):
    assert stated_order({"SliceTiming": times}, 6) is None


def test_the_usual_orders_include_each_vendors():
    orders = [order.excitations.tolist() for order in usual_orders(16)]
    assert [8, 0, 9, 1, 10, 2, 11, 3, 12, 4, 13, 5, 14, 6, 15, 7] in orders  # Siemens
    assert [0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15] in orders  # Philips
    assert [0, 4, 1, 5, 2, 6, 3, 7] * 2 in orders  # multiband
