"""A loop of any JAX function of one cell, as a kernel with no derivative."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Float

from .calling import Packing, as_rows, call_kernel, find_lanes, find_packing
from .compiler.buffers import Buffer, write_handler
from .compiler.graph import new_graph
from .compiler.node_arrays import flat
from .compiler.tape import Tape
from .compiler.tracing import evaluate
from .compiler.writer import Module

# Takes what is static, what is fixed, the carry and one item. Returns the new carry, and which
# lanes should go on.
Body = Callable[[Any, Any, Any, Any], tuple[Any, Array]]


def repeat(body: Body, static: Any, fixed: Any, carry: Any, items: Any) -> Float[Array, "rows lanes"]:
    """The last carry, as rows. A lane that is finished must stay as it is, since it may be handed further items.

    Every array has a last axis for the lanes, and those of `items` a first one for the rounds.
    """
    text = _write(
        body, static, find_packing(fixed, 0), packing := find_packing(carry, 0), find_packing(items, 1), find_lanes()
    )
    fixed, carry = (as_rows([leaf[None] for leaf in jax.tree.leaves(tree)]) for tree in (fixed, carry))
    return call_kernel(text, ((1, packing.rows),), carry.shape[-1], fixed, carry, as_rows(items))[0][0]


@functools.lru_cache(maxsize=64)
def _write(body: Body, static: Any, fixed: Packing, carry: Packing, item: Packing, lanes: int) -> str:
    module = Module(lanes)
    packings = (fixed, carry, item)
    with new_graph():
        tape = Tape(module, wanted=False)
        goes_on = module.number()
        arrays = [module.array(each.rows) for each in packings]
        buffers = [Buffer(module) for _ in range(4)]
        results = evaluate(
            lambda *trees: body(static, *(packing.typed(tree) for packing, tree in zip(packings, trees, strict=True))),
            *(packing.nodes(iter(array)) for packing, array in zip(packings, arrays, strict=True)),
        )
        values, constants, _ = tape.hoist(flat(results), [*arrays[1], *arrays[2]])
        with module.function() as code:
            buffers[0].transfer(code, arrays[0])
            buffers[1].transfer(code, arrays[1])
            code.assign(constants | {goes_on: 1.0})
            with code.loop_while(goes_on, code.read(buffers[2].segments)) as index:
                buffers[2].transfer(code, arrays[2], index)
                code.assign(dict(zip([*arrays[1], goes_on], values, strict=True)))
            buffers[3].transfer(code, arrays[1], outwards=True)
        write_handler(tape, code, buffers[:3], buffers[3:])
    return str(module)
