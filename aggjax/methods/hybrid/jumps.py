"""What a jump does to each state's probability and moments."""

import functools
from collections.abc import Iterable

import sympy as sp

from ...errors import ModelError
from ...model.equations import Equations
from ...propagation.jumps import Due, apply_jump, place_outcomes
from ...propagation.state import Context
from ..fsp.jumps import check_jumps, list_symbols, move_mass
from .split import Rows, Split, Weighted


def check_split_jumps(equations: Equations, split: Split) -> None:
    gaussian = {sp.Symbol(equations.species[place]) for place in split.gaussian}
    for jump in equations.jumps:
        on, off = (
            list_symbols(jump, [x for i, x in jump.outcomes if i in own]) for own in (split.counted, split.gaussian)
        )
        if on & (gaussian | (off & {each.symbol for each in jump.draws})):
            raise ModelError(
                f"In {jump.text!r}, a species on Hybrid's lattice depends on one off it, or shares a random term with "
                "one. Bound both, or use method=aj.LNA() or aj.Particle(...)."
            )
    check_jumps(equations, split.lattice, split.counted)


def jump_states(split: Split, context: Context, dues: Iterable[Due], y: Weighted) -> Weighted:
    """The Gaussian species go first, since they may depend on the counts before the jump."""
    context = context.spread()
    rows = Rows.of(y)
    places = {species: row for row, species in enumerate(split.gaussian)}
    for due in dues:
        if outcomes := tuple(each for each in due.jump.outcomes if each[0] in places):
            own = due._replace(jump=due.jump._replace(outcomes=outcomes))
            weights, state = rows.unpack(y)
            place = functools.partial(place_outcomes, due.where)
            y = rows.pack(weights, apply_jump(context, own, state, split.merge(state.mean), places, place))
        y = move_mass(context, due, split.lattice, split.counted, y, 1)
    return y
