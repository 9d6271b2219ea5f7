import numpy as np
import pytest

import aggjax as aj
from aggjax.data.spectra import average_periodograms
from aggjax.inference.density.problem import Problem
from aggjax.inference.optimisation.candidates import Candidates
from aggjax.inference.optimisation.objective import Joint


def test_a_tapered_periodogram_sees_white_noise_beside_a_strong_rhythm():
    """Noise of variance v, read at unit steps, has the level 2v."""
    rng, times = np.random.default_rng(0), np.tile(np.arange(100.0), (200, 1))
    values = np.sin(times / 4 + rng.uniform(0, 7, (200, 1))) + rng.normal(0, 0.01, times.shape)
    assert average_periodograms(times, values, np.linspace(0.3, 0.45, 9), taper=True).mean() == pytest.approx(2e-4, 0.1)


@pytest.mark.parametrize("unit", [1, 3600])
def test_the_search_tries_delays_that_suit_the_period_of_the_data(unit):
    rng, times = np.random.default_rng(0), np.arange(1, 121.0)
    values = 50 + times / 4 + 9 * np.sin(2 * np.pi * times / 24 + rng.uniform(0, 7, (4, 1))) + rng.normal(size=(4, 120))
    observe = {"y": aj.Average("P", aj.noise.Normal(1))}
    model = aj.Model(aj.ReactionNetwork("-> P; 9/(1 + delay(P, tau))\nP -> ; P"), initial={"P": 1}, observe=observe)
    data = aj.Data(values, times * unit, exposure=unit)
    target = Problem.of(model, data, {"tau": aj.Free(1)}, aj.LNA(), True, 0).build_target()
    delays = np.exp(Candidates(Joint(target, False), rng).draw("data", 200))
    assert delays.max() == pytest.approx(12 * unit, rel=0.1)  # a negative feedback's period is at least two delays
    assert delays.min() > unit
