import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, level_data

import aggjax as aj
from aggjax.workers import run_in_parallel


def test_workers_have_the_callers_settings_and_do_not_keep_them():
    def settings(_):
        return jnp.ones(1).itemsize, jax.numpy_rank_promotion.value

    with jax.enable_x64(False), jax.numpy_rank_promotion("warn"):
        assert run_in_parallel(settings, range(4)) == [(4, "warn")] * 4
    assert run_in_parallel(settings, range(4)) == [(8, "raise")] * 4


@pytest.mark.slow
def test_no_two_draws_share_a_key(monkeypatch):
    """With the default seed throughout, as users have it."""
    keys = []

    def recording(function):
        def call(key, *arguments, **options):
            jax.debug.callback(lambda key: keys.append((function.__name__, *key.tolist())), jax.random.key_data(key))
            return function(key, *arguments, **options)

        return call

    for name in ("normal", "uniform", "choice"):
        monkeypatch.setattr(jax.random, name, recording(getattr(jax.random, name)))
    network = aj.ReactionNetwork("-> Unique; c")  # so that it is traced here
    observe = {"y": aj.Snapshot("Unique", aj.noise.Normal(5))}
    model = aj.Model(network, initial={"Unique": 9}, initial_sd={"Unique": 1}, observe=observe)
    data = aj.simulate(model, {"c": [1, 1]}, [1, 2], cells=2).data
    aj.predictive(model, data, {"c": dist.LogNormal(0, 1)}, draws=1)
    aj.smooth(model, data, {"c": 1}, method=aj.Particle(100), paths=1)
    jax.effects_barrier()
    used = [key[1:] for key in keys]
    assert len(set(used)) == len(used) > 15
    # A key that is drawn from must not be split as well.
    children = {
        tuple(child)
        for key in used
        for child in jax.random.key_data(jax.random.split(jax.random.wrap_key_data(np.uint32(key)), 4)).tolist()
    }
    assert not children & set(used)


def test_compare_warns_where_a_prior_has_moved_the_optimum():
    values = np.array([[20.1, 19.7, 20.3], [20.2, 19.9, 19.5]])
    weak, tight = (
        aj.fit(LEVEL, level_data(values), {"level": dist.Normal(19, sd), "s": 0.3}, check=False) for sd in (10, 0.05)
    )
    excess = values.size * (tight.params["level"] - values.mean()) ** 2 / 0.3**2
    with pytest.warns(aj.InferenceWarning, match=f"priors of 'tight'.*too high by {excess:.3g}") as caught:
        aj.compare({"weak": weak, "tight": tight})
    assert len(caught) == 1
