"""Each runs in new interpreters, since devices and precision are fixed when JAX starts."""

import json
import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from common import OU, PREDATION, PREDATION_TRUTH, TRANSLATION, TRANSLATION_TRUTH, predation_data, translation_data

import aggjax as aj

PRELUDE = """
import json, sys
import jax, numpy as np
if len(sys.argv) > 2:
    import functools
    from jaxlib import _jax
    # JAX has no setting for the address of its collectives, which would otherwise be the host name's.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = sys.argv[3]
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), cluster_detection_method="deactivate", coordinator_bind_address=address
    )
import aggjax as aj
from common import PREDATION, PREDATION_TRUTH, TRANSLATION, TRANSLATION_TRUTH
saved = np.load(sys.argv[1])

def data_of(name, exposure, part=np.s_[:, :]):
    times = exposure * np.arange(1, saved[name].shape[1] + 1)
    return aj.Data(saved[name][part], times[part[1]], exposure=exposure)

def with_slopes(model, data, params):
    both = jax.jit(jax.value_and_grad(lambda params, data: aj.log_likelihood(model, data, params)))
    value, slopes = both(params, data)
    return np.concatenate([[value], *(np.ravel(slopes[name] * params[name]) for name in sorted(params))]).tolist()

def fitted(data):
    return aj.fit(TRANSLATION, data, {name: aj.Free(value) for name, value in TRANSLATION_TRUTH.items()}).params
"""


@pytest.fixture
def start(tmp_path):
    np.savez(tmp_path / "data.npz", predation=predation_data().values, translation=translation_data().values)
    children = []

    def start(code, *arguments, **environment):
        environment = os.environ | environment | {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_PLATFORMS": "cpu"}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)  # hosts must not share one: see docs/limits.md
        command = [sys.executable, "-c", PRELUDE + code, tmp_path / "data.npz", *arguments]
        children.append(subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True))
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.communicate()


def result_of(child):
    output, _ = child.communicate(timeout=400)
    assert child.returncode == 0
    return json.loads(next(line for line in output.splitlines() if line.startswith("[[")))


def with_slopes(model, data, params):
    value, slopes = jax.value_and_grad(lambda params: aj.log_likelihood(model, data, params))(params)
    return np.concatenate([[value], *(np.ravel(slopes[name] * params[name]) for name in sorted(params))])


def fitted(data):
    return aj.fit(TRANSLATION, data, {name: aj.Free(value) for name, value in TRANSLATION_TRUTH.items()}).params


@pytest.mark.slow
def test_cells_sharded_over_three_devices(start):
    code = """
data = data_of("predation", 2).sharded()
assert len(data.setup.shards.series.sharding.device_set) == 3
print(json.dumps([with_slopes(PREDATION, data, PREDATION_TRUTH | {"theta3": np.linspace(0.28, 0.32, 8)})]))
"""
    child = start(code, JAX_NUM_CPU_DEVICES="3")
    wanted = with_slopes(PREDATION, predation_data(), PREDATION_TRUTH | {"theta3": np.linspace(0.28, 0.32, 8)})
    np.testing.assert_allclose(result_of(child)[0], wanted, atol=0.01)


@pytest.mark.slow
def test_two_processes_with_their_own_cells(start):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = """
data = data_of("translation", 0.5, [np.s_[:19, :], np.s_[19:, :15]][jax.process_index()]).sharded()
print(json.dumps([with_slopes(TRANSLATION, data, TRANSLATION_TRUTH), fitted(data)]))
"""
    children = [start(code, str(index), address, JAX_CPU_COLLECTIVES_IMPLEMENTATION="gloo") for index in range(2)]
    values = translation_data().values.copy()
    values[19:, 15:] = np.nan
    whole = aj.Data(values, translation_data().times, exposure=0.5)
    for slopes, params in map(result_of, children):
        np.testing.assert_allclose(slopes, with_slopes(TRANSLATION, whole, TRANSLATION_TRUTH), rtol=1e-8)
        assert params == pytest.approx(fitted(whole), rel=1e-3)


@pytest.mark.slow
def test_single_precision(start):
    code = """
assert jax.numpy.zeros(1).dtype == "float32"
slopes = with_slopes(PREDATION, data_of("predation", 2), PREDATION_TRUTH)
print(json.dumps([slopes, fitted(data_of("translation", 0.5))]))
"""
    slopes, params = result_of(start(code, JAX_ENABLE_X64="0"))
    np.testing.assert_allclose(slopes, with_slopes(PREDATION, predation_data(), PREDATION_TRUTH), atol=0.02, rtol=1e-3)
    assert params == pytest.approx(fitted(translation_data()), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "params"),
    [(PREDATION, PREDATION_TRUTH), (TRANSLATION, TRANSLATION_TRUTH), (OU, {"alpha": 1.0, "sigma": 1.0, "s": 0.1})],
    ids=["solver", "closed form", "stationary"],
)
def test_value_and_gradient_lower_for_cuda(model, params):
    both = jax.jit(jax.value_and_grad(lambda params: aj.log_likelihood(model, predation_data(), params)))
    text = both.trace(params).lower(lowering_platforms=("cuda",)).as_text()
    assert all(target.startswith("cu") for target in re.findall(r"custom_call @(\w+)", text))
    assert "callback" not in text
