"""SBML events, written in Antimony. X is made at the rate k, from 0, so its mean is the integral of k."""

import numpy as np
import pytest

import aggjax as aj

pytest.importorskip("antimony")
BASE = "make: -> X; k\nX = 0; k = 1; on = 2; off = 3\n"


def find_means(events, **params):
    model = aj.Model(aj.ReactionNetwork.from_antimony(BASE + events))
    return np.ravel(aj.moments(model, params, [1, 2, 3, 4], start=0).mean)


@pytest.mark.parametrize(
    ("events", "params", "expected"),
    [
        ("at (time >= 2): X = 10", {}, [1, 10, 11, 12]),
        ("at (2 < time): X = X + 10", {}, [1, 2, 13, 14]),
        ("at (time >= 0): X = 10", {}, [1, 2, 3, 4]),  # it held already
        ("at (time >= 0), t0=false: X = 10", {}, [11, 12, 13, 14]),
        ("at (time >= on): X = 10*k", {"on": 2.5}, [1, 2, 10.5, 11.5]),
        ("at 0.5 after (time >= 2): X = 0", {}, [1, 2, 0.5, 1.5]),
        ("at (time > on): k = 5\nat (time > off): k = 0", {}, [1, 2, 7, 7]),
        ("at (time > on): k = 5\nat (time > off): k = 0", {"on": 3.5, "off": 0.5}, [0.5, 0.5, 0.5, 3]),
        ("at (time > 3): k = 2*k\nat (time > 1): k = k + 1", {"k_initial": 2.0}, [2, 5, 8, 14]),
        ("at (time > 1.5): k = 3, X = X + k", {}, [1, 4, 7, 10]),
        ("at (2*time - on > 1 && time < off): X = 0", {}, [1, 0.5, 1.5, 2.5]),
        ("at (2*time - on > 1 && time < off): X = 0", {"off": 1.0}, [1, 2, 3, 4]),
        ("at (time == 0.5 || time >= 2.5): k = 2*k", {}, [1.5, 3.5, 6.5, 10.5]),
    ],
)
@pytest.mark.slow
def test_an_event_fires_when_its_trigger_turns_true(events, params, expected):
    np.testing.assert_allclose(find_means(events, **params), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("events", "cause"),
    [
        ("odd: at (X > 5): X = 0", "depends on 'X'"),
        ("odd: at (sin(time) > 0): X = 0", "not linear in time"),
        ("odd: at (time > 1): k = X", "from 'X'"),
        ("odd: at 1 after (time > 1): X = X/2", "delay"),
        ("at (time > 1): on = 5\nodd: at (time > on): X = 0", "depends on 'on'"),
        ("at (time > 1): X = 5\nodd: at (time > 1): X = 2*X", "same time"),
    ],
)
def test_other_events_are_refused_by_name(events, cause):
    with pytest.raises(aj.ModelError, match=rf"events \('odd'\).*{cause}"):
        aj.ReactionNetwork.from_antimony(BASE + events)
