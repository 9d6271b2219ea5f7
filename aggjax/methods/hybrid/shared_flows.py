"""The log-likelihood and its gradient by flows, the closed-form propagators of a linear split.

Cells whose rates and segments are alike share their flows, and are run as one group. The gradient
takes one backward pass. At each segment, the gradient in its result is contracted with the flow's
own derivatives in the parameters.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...data.schedule import Schedule
from ...model.binding import Params
from ...model.equations import Equations
from ...propagation import exact
from ...propagation.driver import Cells
from ...propagation.integrals import count_accumulators
from ...propagation.jumps import list_opening_jumps
from ...propagation.lanes import ByState, Lanes, total
from ...propagation.state import Context
from ..sensitivities import push_forward, stack_value_and_gradient
from .flows import Flow, Products, carry_still, combine, compute_flow, multiply, split_flow
from .jumps import jump_states
from .split import Rows, Split, Weighted
from .start import count_entries, extend_start, find_start, open_segment
from .update import Updated, take_readings

# Time stamps are often rounded, and lengths that differ by this share are one.
_SAME_LENGTH = 1e-4
_MOST_KINDS = 8
_WIDEST = 24  # cells in one pass, where all share their flows
_NARROW = 4  # and where each may have its own
_MOST_KEPT = 2**25  # numbers that a pass may store for its gradient


class Pattern(NamedTuple):
    """What must be known of a schedule when compiling."""

    kinds: int  # of segment, in any one cell
    splits_windows: bool  # whether some window is made of several segments


def _describe_segments(schedule: Schedule, arrays: Any) -> Float[Any, "features segments lanes"]:
    return arrays.stack([schedule.length, *schedule.levels.values()])


def _are_alike(features: Any, others: Any) -> Any:
    return (abs(features[0] - others[0]) <= _SAME_LENGTH * others[0]) & (features[1:] == others[1:]).all(axis=0)


def _sort_segments(features: Any, count: int, arrays: Any) -> Int[Array, " segments"]:
    """The kind of each of one cell's segments, or -1 beyond `count` kinds."""
    kinds = arrays.full(features.shape[1], -1)
    for kind in range(count):
        is_alike = _are_alike(features, features[:, arrays.argmax(kinds < 0), None])
        kinds = arrays.where((kinds < 0) & is_alike, kind, kinds)
    return kinds


def find_pattern(schedule: Schedule) -> Pattern | None:
    """None if so many segments differ that flows would not pay."""
    by_cell = np.moveaxis(_describe_segments(schedule, np), 2, 0)
    kinds = np.array([_sort_segments(own, _MOST_KINDS, np) for own in by_cell])
    if kinds.min() < 0:
        return None
    windows = schedule.shared_windows
    splits_windows = windows is None or bool(np.any((schedule.reading >= 0) & ~windows.opens))
    return Pattern(int(kinds.max()) + 1, splits_windows)


def evaluate_by_flows(
    split: Split, equations: Equations, names: tuple[str, ...], cells: Cells, times: Any
) -> Float[Array, "1+names cells"]:
    """`times` is the matrix product to use."""
    # The reverse pass is written out row by row, of which accumulators have many, and it has no place for a jump.
    if count_accumulators(cells.context(equations)) or equations.jumps:

        def evaluate(params: Params, _: None) -> Array:
            return run_by_group(Pass.evaluate, jnp.zeros(cells.count), split, equations, cells.replace(params=params))

        return stack_value_and_gradient(evaluate, names, True, cells.params, None)
    moving = tuple(name for name in names if name in _list_shaping(equations, cells))

    def run(block: Pass, shared: tuple[Flow, Weighted | None], changes: Any) -> Array:
        return block.differentiate(shared, changes, names, moving, times)

    return run_by_group(run, jnp.zeros((1 + len(names), cells.count)), split, equations, cells, moving)


def _list_shaping(equations: Equations, cells: Cells) -> list[str]:
    """The parameters on which the flows and a stationary start depend."""
    laws = (*equations.flow_laws, *[equations.start] * equations.is_stationary)
    return [name for name in cells.params if any(name in law.names for law in laws)]


def run_by_group(
    run: Callable[..., Any], blank: Any, split: Split, equations: Equations, cells: Cells, moving: tuple[str, ...] = ()
) -> Any:
    """`blank`, filled in by blocks of cells.

    `run` takes a block's `Pass`, its flows and start, and their derivatives in the names that are `moving`.
    """
    own = [cells.params[name] for name in _list_shaping(equations, cells) if cells.params[name].ndim]
    features = _describe_segments(cells.schedule, jnp)
    is_one_group = not own and features.shape[2] == 1
    kept = len(cells.series) * count_entries(split, cells.context(equations))
    blocks = -(-cells.count // int(np.clip(_MOST_KEPT // kept, 1, _WIDEST if is_one_group else _NARROW)))
    width = -(-cells.count // blocks)

    def run_group(carry: tuple[Any, Bool[Array, " cells"]]) -> tuple[Any, Array]:
        results, pending = carry
        leader = jnp.argmax(pending)
        members = pending & _are_alike(features, features[..., leader % features.shape[2], None]).all(axis=0)
        members = (
            functools.reduce(lambda so_far, value: so_far & (value == value[leader]), own, members).at[leader].set(True)
        )
        first = cells.block(leader, 1)
        kinds = _sort_segments(_describe_segments(first.schedule, jnp)[..., 0], cells.pattern.kinds, jnp)
        prepare = functools.partial(_prepare, split, equations, first.schedule, kinds, cells.pattern.kinds)
        shared = push_forward(prepare, moving, first.params) if moving else (prepare(first.params), None)

        def run_block(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            results, waiting = carry
            (chosen,) = jnp.nonzero(waiting, size=width, fill_value=leader)
            found = run(Pass(split, equations, cells.take(chosen), kinds), *shared)
            results = jax.tree.map(lambda whole, part: whole.at[..., chosen].set(part), results, found)
            return results, waiting.at[chosen].set(False)

        return lax.while_loop(lambda carry: carry[1].any(), run_block, (results, members))[0], pending & ~members

    return lax.while_loop(lambda carry: carry[1].any(), run_group, (blank, jnp.ones(cells.count, bool)))[0]


def _prepare(
    split: Split, equations: Equations, schedule: Schedule, kinds: Array, count: int, params: Params
) -> tuple[Flow, Weighted | None]:
    """A group's flow for each kind of segment, and its stationary start."""

    def compute(kind: Array) -> Flow:
        is_own = (kinds == kind)[:, None]
        length = (is_own * schedule.length).sum(axis=0) / jnp.maximum(is_own.sum(), 1)
        segment = schedule.segment(jnp.argmax(is_own))._replace(length=length)
        return compute_flow(split, Context(equations, params, segment))

    start = find_start(split, Context(equations, params, schedule.segment(0)), 1) if equations.is_stationary else None
    return lax.map(compute, jnp.arange(count)), start


class Pass:
    """The filter over a block of cells that share their flows, and its reverse pass."""

    def __init__(self, split: Split, equations: Equations, cells: Cells, kinds: Int[Array, " segments"]) -> None:
        self.split = split
        self.equations = equations
        self.cells = cells
        self.kinds = kinds
        # Unless a window is cut in two, every integral that will be read begins at zero.
        self.count = split.rows.size if cells.pattern.splits_windows else len(split.gaussian)
        self.params = {name: jnp.broadcast_to(value, cells.count) for name, value in cells.params.items()}

    def _select(self, y: Weighted, context: Context) -> Weighted:
        """The rows that are carried, as the segment of `context` starts."""
        if self.count < self.split.rows.size:
            return jnp.stack([y[row] for row in self.split.rows.first(self.count)])
        return open_segment(self.split, context, y)

    def begin(self, params: Params, settled: Weighted | None) -> Weighted:
        context = Context(self.equations, params, self.cells.schedule.segment(0))
        y = find_start(self.split, context, self.cells.count) if settled is None else settled
        y = jnp.broadcast_to(y, (*y.shape[:2], self.cells.count))
        return self._select(extend_start(self.split, context, y), context)

    def finish(self, item: Any, crossed: Weighted | list[ByState], params: Params) -> Updated:
        """A segment's readings, and the start of the next."""
        _, segment, values, next_windows = item
        context = Context(self.equations, params, segment)
        updated = take_readings(self.split, context, crossed, values)
        is_possible = self.equations.kinetics.has_possible_constants(context.scope(segment.start))
        y = self._select(updated.y, context._replace(segment=segment._replace(windows=next_windows)))
        return updated._replace(y=y, log_likelihood=jnp.where(is_possible, updated.log_likelihood, jnp.nan))

    @property
    def items(self) -> Any:
        """What `finish` takes for each segment."""
        schedule = self.cells.schedule
        return (
            self.kinds,
            schedule,
            self.cells.series,
            jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), schedule.windows),
        )

    def cross(self, flow: Flow, y: Weighted, item: Any, holds_noise: bool = False) -> tuple[Updated, ByState]:
        """One whole segment, and the probabilities before its readings.

        With `holds_noise`, the noise is that at the filtered means, as in the LNA's smoother.
        """
        added, affine = jax.tree.map(lambda each: each[item[0]], flow)
        context = Context(self.equations, self.params, item[1])
        y = jump_states(self.split, context, list_opening_jumps(context), y)
        rows = Rows.of(y)
        moving, *still = rows.separate(y, self.count) if rows.size > self.count else (y,)
        products = multiply(split_flow(added, self.split.rows.size, self.count), moving)
        means = lax.stop_gradient(Rows(self.count).unpack(moving)[1].mean)
        sources = [added[0] @ (y[0] * mean) for mean in means] if holds_noise else None
        crossed: Any = combine(self.split.rows, self.count, products, affine, sources)
        if still:
            crossed = rows.rejoin(jnp.stack(crossed), *carry_still(added, affine, *still))
        return self.finish(item, crossed, self.params), products[0][0]

    def evaluate(self, shared: tuple[Flow, Weighted | None], _: None) -> Lanes:
        """The log-likelihood, in a form that JAX can differentiate forwards."""

        def advance(y: Weighted, item: Any) -> tuple[Weighted, Lanes]:
            return self.cross(shared[0], y, item)[0][:2]

        return lax.scan(advance, self.begin(self.params, shared[1]), self.items)[1].sum(axis=0)

    def _close(self, item: Any, products: Products, affine: exact.Flow, params: Params) -> tuple[Weighted, Lanes]:
        affine = jax.tree.map(lambda each: each[item[0]], affine)
        return self.finish(item, combine(self.split.rows, self.count, products, affine), params)[:2]

    def differentiate(
        self,
        shared: tuple[Flow, Weighted | None],
        changes: Any,
        names: tuple[str, ...],
        moving: tuple[str, ...],
        times: Any,
    ) -> Array:
        """`changes` are the derivatives of `shared` in the names that are `moving`."""
        cells = self.cells
        sizes = (self.split.rows.size, self.count)
        affine, settled = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (*x.shape[:-1], cells.count)), (shared[0].affine, shared[1])
        )
        items = self.items
        forwards = [functools.partial(multiply, split_flow(each, *sizes), times=times) for each in shared[0].added]

        def advance(y: Weighted, item: Any) -> tuple[Weighted, Any]:
            after, log_likelihood = self._close(item, lax.switch(item[0], forwards, y), affine, self.params)
            return after, (log_likelihood, y)

        first = self.begin(self.params, settled)
        given = {name: self.params[name] for name in names}
        _, (log_likelihoods, before) = lax.scan(advance, first, items)
        if not names:
            return log_likelihoods.sum(axis=0)[None]
        stacked = jnp.concatenate([shared[0].added[None], changes[0].added]) if moving else shared[0].added[None]
        transposes = [
            [x.mT.reshape(-1, x.shape[1]) for x in split_flow(each, *sizes)] for each in stacked.swapaxes(0, 1)
        ]
        # Otherwise XLA transposes them again at every segment.
        backwards = [functools.partial(_multiply_back, times, each) for each in lax.optimization_barrier(transposes)]

        def retreat(carry: tuple[Weighted, Any], item: Any) -> tuple[tuple[Weighted, Any], None]:
            def finish(products: Products, affine: exact.Flow, given: Params) -> tuple[Weighted, Lanes]:
                return self._close(item[0], products, affine, self.params | given)

            # Row by row, since the gradient of a slice is a padded copy of the whole.
            products: Any = [list(each) for each in lax.switch(item[0][0], forwards, item[1])]
            in_products, *others = jax.vjp(finish, products, affine, given)[1]((carry[0], jnp.ones(cells.count)))
            adjoints = lax.switch(item[0][0], backwards, [jnp.stack(each) for each in in_products])
            through = total(each[1:] * row[None] for each, row in zip(adjoints, item[1], strict=True))
            return (
                jnp.stack([each[0] for each in adjoints]),
                jax.tree.map(jnp.add, carry[1], [*others, through]),
            ), None

        nothing = jax.tree.map(jnp.zeros_like, (first, [affine, given, np.zeros((len(moving), *first.shape[1:]))]))
        (in_first, (in_affine, in_given, through)), _ = lax.scan(retreat, nothing, (items, before), reverse=True)
        # Forward mode reaches the start, which may hold loops.
        _, starts = push_forward(lambda params: self.begin(params, settled), names, self.params)
        gradient = jnp.stack([in_given[name] for name in names]) + (starts * in_first[None]).sum(axis=(1, 2))
        if moving:
            pairs = [*zip(changes[0].affine, in_affine, strict=True)]
            if settled is not None:
                pairs.append((changes[1], jax.vjp(functools.partial(self.begin, self.params), settled)[1](in_first)[0]))
            through = through.sum(axis=1) + sum(
                x.reshape(len(moving), -1) @ adjoint.reshape(-1, cells.count) for x, adjoint in pairs
            )
            gradient = gradient.at[np.array([names.index(name) for name in moving])].add(through)
        return jnp.concatenate([log_likelihoods.sum(axis=0)[None], gradient])


def _multiply_back(
    times: Any, transposes: list[Array], gradient: Products
) -> list[Float[Array, "1+names states lanes"]]:
    """For each row of the moments: its own gradient, and then what multiplies it in each parameter's."""
    pairs = zip(transposes, gradient, strict=True)
    return [times(matrix, each.reshape(-1, each.shape[2])).reshape(-1, *each.shape[1:]) for matrix, each in pairs]
