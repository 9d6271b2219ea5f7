"""A fit and a posterior by your own optax and blackjax loops, through aj.Target."""

import blackjax
import jax
import numpy as np
import numpyro.distributions as dist
import optax

import aggjax as aj

model = aj.catalog.translation_inhibition()
truth = {"c_p": 200, "d_p": 0.97, "m0": 400, "k": 0.03, "s": 0.1}
data = aj.simulate(model, truth, np.arange(1, 19) / 2, exposure=0.5, cells=30).data
target = aj.Target(model, data, truth | {"d_p": dist.LogNormal(0, 1), "s": dist.HalfNormal(1)})

optimizer = optax.adam(0.02)


def climb(carry: tuple, _: None) -> tuple[tuple, None]:
    vector, state = carry
    change, state = optimizer.update(-jax.grad(target.log_density)(vector), state)
    return (vector + change, state), None


start = target.unconstrain({"d_p": 0.5, "s": 0.3})
(mode, _), _ = jax.lax.scan(climb, (start, optimizer.init(start)), length=500)

walk = blackjax.normal_random_walk(target.log_density, np.array([0.01, 0.08]))
keys = jax.random.split(jax.random.key(0), 2000)
_, states = jax.lax.scan(lambda state, key: (walk.step(key, state)[0],) * 2, walk.init(mode), keys)
draws = jax.vmap(target.constrain)(states.position)
for name in target.names:
    print(f"{name}: {draws[name].mean():.3f} ± {draws[name].std():.3f}, truly {truth[name]}")
