"""A study file's [design] table: its plans, the values at which they are judged, and the precision that is wanted."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..data.data import Data, refill
from ..data.labels import list_labels
from ..errors import ModelError, check_positive, check_whole, quote, suggest
from ..inference.density.parameters import list_grouping_labels
from ..inference.load import load
from ..io.descriptions import check_keys
from ..simulation.plan import grow_lineages, plan_experiment
from .priors import parse_parameter
from .study import Study, work_out

if TYPE_CHECKING:
    import pandas as pd

_KEYS = ("exposures", "spacings", "lengths", "cells", "precision", "at", "labels", "cycle", "draws", "seed")
_MOST_PLANS = 500
_MOST_READINGS = 5_000_000  # in one plan


class Plan(NamedTuple):
    exposure: float  # NaN where all channels are snapshots
    spacing: float
    length: float
    cells: int


class Design:
    """What [design] leaves out is taken from [simulate]. The data are read only if the labels must come from them."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.table = study.section("design", _KEYS, ("lengths", "cells"))
        self.simulated = study.section("simulate")
        self.options = {key: self.table[key] for key in ("draws", "seed") if key in self.table}
        self.timing = study.read_timing(self.simulated)
        self.cycle = parse_parameter("cycle", self.table.get("cycle", self.simulated.get("cycle")))
        self.labels = self._read_labels()
        self.plans = {plan: self._make_data(plan) for plan in self._list_plans()}

    def _read_numbers(self, key: str) -> list[Any]:
        given = self.table.get(key, [])
        numbers = [
            work_out(key, each) if key != "cells" else each for each in (given if isinstance(given, list) else [given])
        ]
        check = check_whole if key == "cells" else check_positive
        return list(dict.fromkeys(check(f"Each of [design] {key}", each) for each in numbers))

    def _list_plans(self) -> list[Plan]:
        exposures, spacings, lengths, cells = map(self._read_numbers, _KEYS[:4])
        aggregates = any(channel.aggregates for channel in self.study.model.equations.readouts)
        if not (exposures if aggregates else spacings):
            raise ModelError(f"[design] needs {'exposures' if aggregates else 'spacings'}, as a list of numbers.")
        pairs = list(itertools.product(exposures or [np.nan], spacings)) or [(each, each) for each in exposures]
        plans = [Plan(*pair, *size) for pair in pairs for size in itertools.product(lengths, cells)]
        plans = [x for x in plans if x.spacing <= x.length and not x.exposure > x.length]
        plans = [x for x in plans if self.timing.get("overlap") or not x.exposure > x.spacing * (1 + 1e-9)]
        if not 0 < len(plans) <= _MOST_PLANS:
            raise ModelError(
                f"[design] gives {len(plans)} plans, and it must give from 1 to {_MOST_PLANS}. In each, the exposure "
                "is at most the spacing, and that is at most the length."
            )
        if max(plan.cells * plan.length / plan.spacing for plan in plans) > _MOST_READINGS:
            raise ModelError(
                f"A plan in [design] has over {_MOST_READINGS:,} readings. See that all times have one unit."
            )
        return plans

    def _read_labels(self) -> dict[str, list[Any]]:
        """Each combination of levels once."""
        labels = list_labels(self.table.get("labels", self.simulated.get("labels")))
        open_names = set(self.study.model.parameters) - set(self.study.params) - set(self.study.section("inputs"))
        needed = {*list_grouping_labels(self.study.params), *open_names} - dict(
            self.study.model.equations.kinetics.defaults
        ).keys()
        if not labels and needed and "data" in self.study.tables:
            labels = {name: column.tolist() for name, column in self.study.data.labels.items() if name in needed}
        columns = [each if isinstance(each, list) else [each] for each in labels.values()]
        count = max(map(len, columns), default=1)
        if any(len(each) not in (1, count) or not all(map(np.isscalar, each)) for each in columns):
            raise ModelError("[design] labels needs lists of one length, with an entry for each kind of cell.")
        kinds = dict.fromkeys(zip(*(each * (count // len(each)) for each in columns), strict=True))
        return dict(zip(labels, map(list, zip(*kinds, strict=True)), strict=True))

    def _make_data(self, plan: Plan) -> Data:
        """The cells are dealt out in turn among the labels' combinations."""
        if any(len(kinds) > plan.cells for kinds in self.labels.values()):
            raise ModelError(f"[design] cells has {plan.cells}, which is fewer than the labels have combinations.")
        exposure = None if np.isnan(plan.exposure) else plan.exposure
        start = self.simulated.get("start", 0)
        first = exposure or plan.spacing
        times = np.arange(first, plan.length * (1 + 1e-9), plan.spacing) + start
        labels = {name: list(itertools.islice(itertools.cycle(x), plan.cells)) for name, x in self.labels.items()}
        options = self.timing | {"exposure": exposure, "start": start, "parents": None, "labels": labels}
        channels = self.study.model.channels
        data = plan_experiment(channels, {}, plan.cells, times, inputs=self.study.inputs(), **options)
        if self.cycle is not None:
            data = grow_lineages(data, self.cycle, np.random.default_rng(0))
        return refill(data, np.repeat(0 * data.times[..., None], len(channels), axis=2), channels)

    @property
    def at(self) -> Any:
        given = self.table.get("at", self.simulated.get("params"))
        if isinstance(given, str):
            return load(self.study.file("[design] at", given))
        if given is None:
            return None
        check_keys(given, "[design] at", tuple(given) if isinstance(given, dict) else ())
        return {name: parse_parameter(name, value) for name, value in given.items()}

    @property
    def precision(self) -> dict[str, float]:
        """The largest standard error that will do, by the name of a parameter or a derived quantity."""
        given = self.table.get("precision", {})
        if not isinstance(given, dict):
            raise ModelError("[design] precision gives the standard errors that are wanted, as in { fold = 0.02 }.")
        names = [*self.study.params, *self.study.section("derived")]
        for name in given:
            if name.partition("[")[0].removesuffix("_mean").removesuffix("_cv") not in names and name not in names:
                raise ModelError(
                    f"[design] precision names {name!r}.{suggest(name, names)} Choose from {quote(names, 30)}."
                )
        return {name: check_positive(f"[design] precision of {name!r}", work_out(name, x)) for name, x in given.items()}

    def tabulate(self, errors: "pd.DataFrame") -> tuple["pd.DataFrame", dict[str, float]]:
        """A row for each plan, the cheapest first; and the precision that is wanted of each of its columns."""
        import pandas as pd

        wanted: dict[str, float] = {}
        for name, limit in self.precision.items():
            if not (rows := [row for row in errors.index if name in (row, row.partition("[")[0])]):
                raise ModelError(
                    f"[design] precision names {name!r}, which is not inferred. Choose from {quote(errors.index, 30)}."
                )
            wanted |= dict.fromkeys(rows, limit)
        plans = pd.DataFrame(list(self.plans))
        plans["cell_hours"] = [_count_cell_hours(plan, data) for plan, data in self.plans.items()]
        found = errors.T[list(dict.fromkeys([*wanted, *errors.index]))].reset_index(drop=True)
        # A plan's margin is its worst error over the one that is wanted.
        margins = (found[list(wanted)] / wanted).max(axis=1) if wanted else found.iloc[:, -1]
        if wanted:
            plans["is_enough"] = margins <= 1
        table = pd.concat([plans, found.add_prefix("error of ")], axis=1)
        return table.iloc[np.lexsort((margins, plans["cell_hours"]))].reset_index(drop=True), wanted


def _count_cell_hours(plan: Plan, data: Data) -> float:
    """In the model's unit of time. In lineages, each cell counts for as long as she lives."""
    return float(np.isfinite(data.times).sum() * plan.spacing) if data.parents else plan.cells * plan.length


def word_verdict(table: "pd.DataFrame", wanted: Mapping[str, float]) -> str:
    if not wanted:
        return "To have a plan chosen, give [design] a precision, as in precision = { fold = 0.02 }."
    margins = np.max([table[f"error of {name}"] / limit for name, limit in wanted.items()], axis=0)
    best = table.iloc[np.argmax(margins <= 1) if (margins <= 1).any() else np.argmin(margins)]
    frames = "a snapshot" if np.isnan(best["exposure"]) else f"an exposure of {best['exposure']:.3g}"
    plan = f"{best['cells']} cells for {best['length']:g}, with {frames} every {best['spacing']:.3g}"
    errors = ", ".join(f"{best[f'error of {name}']:.3g} in {name}" for name in list(wanted)[:8])
    if best["is_enough"]:
        cost = best["cell_hours"]
        return f"The fewest cell-hours that reach the precision are {cost:g}: {plan}. Expect errors of {errors}."
    return f"No plan reaches the precision. The nearest is {plan}, with errors of {errors}."
