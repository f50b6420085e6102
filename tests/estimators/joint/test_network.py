"""The networks, on examples whose answer is known."""

import numpy as np
import pytest

from dipy_antipodal.estimators.joint.network import Examples, Terms, train


def examples(rng, factor):
    """One term of degree 0, which predicts the error when multiplied by `factor`."""
    terms, inputs, noise = rng.standard_normal((3, 1, 4000))
    return Examples(terms, inputs, factor * terms[0] + 0.1 * noise[0], rng.random(4000))


def trained(rng, first, second):
    return train({1: ([examples(rng, first)], [examples(rng, second)])}, map).get(1)


def learnt_factor(network):
    inputs = np.linspace(-1, 1, 50)[None]
    return Terms([np.ones((1, 50))], inputs).weighted_sum(network, 1).mean()


def test_what_both_halves_show_is_learnt_in_full(rng):
    network = trained(rng, 0.7, 0.7)
    assert learnt_factor(network) == pytest.approx(0.7, rel=0.03)


def test_what_the_other_half_does_not_bear_out_is_scaled_down(rng):
    # The networks' mean is 0.6, and 2 * 1 * 0.2 / (2 * 0.6**2) of that holds.
    network = trained(rng, 1.0, 0.2)
    assert learnt_factor(network) == pytest.approx(0.2 / 0.6, rel=0.1)
    assert trained(rng, 1.0, -0.5) is None
