"""Whole parameters in inference. A few entries become parameters of their own, and many stay one vector."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ...errors import ModelError
from ...model.binding import check_model_type
from ...model.model import Model, fill_in_wholes
from ...model.wholes import Shared, Template, is_whole, name_entries
from .parameters import Component, Free
from .supports import bounds_of, build_transform, check_joint_prior
from .unknowns import LEVELS

# With more, a wide search and a profile along each flat direction would cost thousands of gradients.
MOST_ENTRIES = 48
_PRIOR_DRAWS = 2000
# Of the way from a prior's median to a draw. At the median a network's units are all alike, and would stay so.
_SCATTER = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Wholes:
    given: dict[str, Any] = dataclasses.field(default_factory=dict)  # each one's value, prior or `Free`
    templates: tuple[Template, ...] = ()  # of those that are inferred. Their examples are where to start.
    model: Any = None  # as the user gave it

    @property
    def entries(self) -> list[str]:
        return [entry for each in self.templates for entry in each.entries]

    @property
    def is_packed(self) -> bool:
        return len(self.entries) > MOST_ENTRIES

    @property
    def known(self) -> dict[str, Any]:
        return {name: x for name, x in self.given.items() if all(name != each.name for each in self.templates)}

    def fill_in(self, model: Model) -> Model:
        """Packed ones are held at their start."""
        if self.is_packed:
            return fill_in_wholes(model, self.known | {each.name: each.example for each in self.templates})
        return fill_in_wholes(model, self.known, self.templates) if self.given else model

    def gather(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """With each whole parameter in place of its entries."""
        entries = set(self.entries)
        others = {name: value for name, value in values.items() if name not in entries}
        return others | self.known | {each.name: each.gather(values) for each in self.templates}

    def scatter(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The inverse of `gather`."""
        flat = {name: value for name, value in values.items() if name not in self.given}
        for each in (each for each in self.templates if each.name in values):
            flat |= zip(each.entries, each.flatten(values[each.name]), strict=True)
        return flat

    def stack(self, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """From arrays by entry to one for each leaf, whose own axes come last."""
        stacked = {}
        for leaf, shape in (pair for each in self.templates for pair in each.shapes.items()):
            if (entries := name_entries(leaf, shape)) and entries[0] in values:
                array = np.stack([values[entry] for entry in entries], axis=-1)
                stacked[leaf] = array.reshape((*array.shape[:-1], *shape))
        return stacked

    def unstack(self, stacked: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        values: dict[str, np.ndarray] = {}
        for leaf, shape in (pair for each in self.templates for pair in each.shapes.items() if pair[0] in stacked):
            array = stacked[leaf].reshape(*stacked[leaf].shape[: stacked[leaf].ndim - len(shape)], -1)
            values |= {entry: array[..., place] for place, entry in enumerate(name_entries(leaf, shape))}
        return values

    def index(self, values: dict[str, Any]) -> dict[str, Any]:
        return _ByEntry(self, values) if self.templates else values


NO_WHOLES = Wholes()


class _ByEntry(dict[str, Any]):
    """It also answers to the name of a vector or of a module's array, with their entries stacked."""

    def __init__(self, wholes: Wholes, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self._wholes = wholes

    def __missing__(self, name: str) -> Any:
        stacked = self._wholes.stack(self)
        for each in self._wholes.templates:
            stacked.setdefault(each.name, {leaf: stacked[leaf] for leaf in each.shapes})  # type: ignore[arg-type]
        return stacked[name]


def is_inferred_whole(value: Any) -> bool:
    return (
        is_whole(value.start)
        if isinstance(value, Free)
        else bool(getattr(value, "event_shape", ()) and not isinstance(value, type))
    )


def find_bounds(name: str, given: Any, template: Template) -> tuple[np.ndarray, np.ndarray]:
    """Of each entry."""
    ends = (given.lower, given.upper) if isinstance(given, Free) else bounds_of(name, given)
    shape = len(template.entries) if isinstance(given, Free) else given.shape()
    return np.broadcast_to(ends[0], shape).ravel(), np.broadcast_to(ends[1], shape).ravel()


@jax.numpy_rank_promotion("allow")  # as NumPyro expects
def _draw_prior(name: str, prior: Any) -> np.ndarray:
    """Where NumPyro cannot draw from it, a spread within its bounds."""
    try:
        return np.asarray(prior.sample(jax.random.key(0), (_PRIOR_DRAWS,)), float)
    except NotImplementedError:
        positions = np.random.default_rng(0).standard_normal((_PRIOR_DRAWS, *prior.shape()))
        transform = build_transform(name, *(np.broadcast_to(x, positions.shape) for x in bounds_of(name, prior)))
        return np.asarray(transform(positions) if transform else positions)


def open_wholes(model: Model, params: Any) -> tuple[Model, Any, Wholes]:
    """The model with its whole parameters filled in, and `params` with their entries in their place unless packed."""
    given = (
        {name: x for name, x in params.items() if is_whole(x) or is_inferred_whole(x)}
        if isinstance(params, Mapping)
        else {}
    )
    if not given:
        return model, params, NO_WHOLES
    templates = []
    draws = {}
    for name, value in given.items():
        if isinstance(value, Free):
            templates.append(Template(name, value.start))
        elif not is_whole(value):
            check_joint_prior(name, value)
            draws[name] = _draw_prior(name, value)
            median = np.median(draws[name], axis=0)
            templates.append(Template(name, Shared(median + _SCATTER * (draws[name][0] - median))))
    wholes = Wholes(given, tuple(templates), check_model_type(model))
    flat = {name: value for name, value in params.items() if name not in given}
    for each in () if wholes.is_packed else templates:
        value = given[each.name]
        triples = zip(each.flatten(each.example), *find_bounds(each.name, value, each), strict=True)
        if isinstance(value, Free):
            flat |= {entry: Free(*triple) for entry, triple in zip(each.entries, triples, strict=True)}
            continue
        quantiles = np.quantile(draws[each.name], LEVELS, axis=0).reshape(len(LEVELS), -1).T
        for entry, triple, own in zip(each.entries, triples, quantiles, strict=True):
            flat[entry] = Component(*triple, value, tuple(each.entries), own)
    return wholes.fill_in(model), flat, wholes


def refuse_if_packed(wholes: Wholes) -> None:
    if wholes.is_packed:
        raise ModelError(
            f"This needs the curvature in every parameter, which is not measured for the {len(wholes.entries):,} "
            "entries of vectors and modules. Fit the other parameters again, with those fixed at a fit's .params."
        )
