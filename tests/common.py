"""Models and data that several tests share, so that they share compiled code too."""

import contextlib
import functools
import warnings

import jax
import numpy as np

import aggjax as aj
from aggjax.model.oversights import find_oversights

TRANSLATION = aj.catalog.translation_inhibition()
TRANSLATION_TRUTH = {"c_p": 200.0, "d_p": 0.97, "m0": 400.0, "k": 0.03, "s": 0.1}
PREDATION = aj.catalog.lotka_volterra()
PREDATION_TRUTH = {"theta1": 0.5, "theta2": 0.0025, "theta3": 0.3, "s": 3.0}
OU = aj.Model(
    aj.SDE({"X": "-alpha*X"}, {"X": "sigma"}),
    initial="stationary",
    observe={"y": aj.Integral("X", aj.noise.Normal("s"))},
)
# With the mean as its only unknown, this has a Gaussian likelihood and so a posterior in closed form.
LEVEL = aj.Model(aj.SDE({"X": 0}), initial={"X": "level"}, observe={"y": aj.Average("X", aj.noise.Normal("s"))})


def model_of(reactions, initial, signal, sd, kind=aj.Integral, **options):
    observe = {"y": kind(signal, aj.noise.Normal(sd))}
    return aj.Model(aj.ReactionNetwork(reactions), initial=initial, observe=observe, **options)


@functools.cache
def translation_data(seed=0):
    return aj.simulate(TRANSLATION, TRANSLATION_TRUTH, np.arange(1, 19) / 2, exposure=0.5, cells=30, seed=seed).data


@functools.cache
def predation_data():
    return aj.simulate(PREDATION, PREDATION_TRUTH, np.arange(2, 21, 2), exposure=2, cells=8).data


def level_data(values):
    return aj.Data(values, np.arange(1, np.shape(values)[-1] + 1), exposure=1)


def failed(verb, *arguments, **options):
    """The result, and its failed checks' messages by name. Those are its warnings, and each has its row's code."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = verb(*arguments, **options)
    raised = [(each.message.code, str(each.message)) for each in caught if each.category is aj.InferenceWarning]
    rows = result.checks[result.checks["status"] == "failed"]
    assert sorted(raised) == sorted(zip(rows["code"], rows["message"], strict=True))
    assert tuple(message for _, message in raised) == result.warnings
    return result, rows["message"].to_dict()


def list_oversights(model, data):
    return [finding.message for finding in find_oversights(model, data)]


@contextlib.contextmanager
def counting_compilations():
    compiled = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(_.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
