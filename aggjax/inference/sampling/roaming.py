"""Nearly independent draws from tempered surrogates, by the sampler that has been compiled for the chains."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ...mcmc.kernels import Point
from ...surrogate.likelihood import Surrogate
from ..density.density import TargetDensity
from .chains import CHUNK, Plan, begin_run, estimate_metric, run_chunk
from .transport import Transport

Chunks = Float[np.ndarray, "chunks batch draws size"]
Draws = Float[np.ndarray, "count batch size"]

# Moves between two draws are doubled while those correlate by more than the second, and halved below the first.
_CORRELATIONS = 0.25, 0.65
# Their number is odd. A move tends to cross to the posterior's far side, from where a second one would come back.
_FEWEST_MOVES = 3
_MOST_MOVES = 31
_JUDGED = 8  # coordinates. The shared ones come first.
_WARM = 1.5
_WARM_CHUNKS = 8


@np.errstate(invalid="ignore")
def _measure_correlation(z: Chunks) -> float:
    """Between neighbouring draws, in the worst coordinate. It is typical of the batch."""
    z = z[..., :_JUDGED] - z[..., :_JUDGED].mean(axis=(0, 2), keepdims=True)
    correlations = (z[:, :, 1:] * z[:, :, :-1]).mean(axis=(0, 2)) / np.square(z).mean(axis=(0, 2))
    return float(np.median(np.nan_to_num(correlations).max(axis=1)))


class Roamer:
    """For one heat. Each call goes on from where the last one ended, with the shape and the pace that it learnt."""

    def __init__(self, plan: Plan, target: TargetDensity, transport: Transport) -> None:
        self.plan = dataclasses.replace(plan, warmup=CHUNK, draws=0, thin=1)
        self.target = target
        self.transport = jax.device_put(transport)
        self.visited: Chunks | None = None
        self.moves = _FEWEST_MOVES

    def __call__(self, key: PRNGKeyArray, surrogate: Surrogate, count: int) -> Draws:
        # A first surrogate is rough. It mixes slowly, and any draws will show where it is wrong.
        is_first = self.visited is None
        while True:
            chunks = self._run(
                jax.random.fold_in(key, self.moves), surrogate, 2 + 2 * (count // (2 * CHUNK)), self.moves
            )
            self.visited = chunks
            correlation = _measure_correlation(chunks)
            if is_first or correlation < _CORRELATIONS[1] or self.moves == _MOST_MOVES:
                break
            self.moves = 2 * self.moves + 1
        if correlation < _CORRELATIONS[0]:
            self.moves = max(self.moves // 2, _FEWEST_MOVES)
        draws = np.concatenate(list(chunks[:, :, CHUNK // 5 :]), axis=1)
        return draws[:, np.linspace(0, draws.shape[1] - 1, count).astype(int)].swapaxes(0, 1)

    def find_farthest(self, key: PRNGKeyArray, surrogate: Surrogate, count: int) -> Draws:
        """The warm draws that the normal approximation expects least.

        They lie at the ends of a ridge, where a surrogate first turns off it. Few hot draws are so near its crest.
        """
        chunks = self._run(jax.random.fold_in(key, 0), surrogate._replace(heat=_WARM), _WARM_CHUNKS, _FEWEST_MOVES)
        draws = np.concatenate(list(chunks), axis=1)
        farthest = np.argsort(-np.square(draws[..., :_JUDGED]).sum(axis=2), axis=1)[:, :count]
        return np.take_along_axis(draws, farthest[..., None], axis=1).swapaxes(0, 1)

    def _run(self, key: PRNGKeyArray, surrogate: Surrogate, count: int, moves: int) -> Chunks:
        z: Any = np.zeros((count, len(self.transport.shared), self.transport.size))
        if self.visited is not None:
            z = np.resize(self.visited[:, :, -1], z.shape)
        run = begin_run(self.plan, Point(z, z[..., 0], z), surrogate._replace(moves=np.array(moves)))
        if self.visited is not None:  # the optimum's shape hides a curved ridge's arms
            run = run._replace(chains=run.chains._replace(metric=estimate_metric(self.visited, run.chains.metric)))

        def run_one(chain: int) -> Any:
            return run_chunk(self.plan, self.target, self.transport, key, run, CHUNK, chain)[1].z

        return np.stack(self.target.run_in_parallel(run_one, range(count)))
