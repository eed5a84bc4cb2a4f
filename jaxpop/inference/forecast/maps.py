"""Forecasts on a grid. Each cell's numbers depend on its own weather alone, never on its block."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import xarray
from jaxtyping import Float

from jaxpop.inference.forecast.outdoors import (
    Forecaster,
    Found,
    forecasters,
    no_start,
    on_all_cores,
    weather_warnings,
)
from jaxpop.inference.forecast.request import Request
from jaxpop.inference.forecast.result import BOUNDS, OUTCOMES, ForecastMap, date_name
from jaxpop.inference.results.shared import JointModel
from jaxpop.observations.weather.arrays import Timing, WeatherGrid, load_values
from jaxpop.support.errors import InputError

_SLAB = 256  # cells that are read and converted at once
_AXES = ("treatment", "start", "number")
_PER_CASE = ("unfinished", "outside", "reach")


@dataclass(frozen=True)
class _Job:
    """What a worker needs, as plain data. Copies are equal, so a worker prepares it only once."""

    request: Request = field(compare=False)
    timing: Timing = field(compare=False)
    starts: Sequence[np.datetime64] = field(compare=False)
    per_day: float
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(
        self, *values: Float[np.ndarray, "*cell time"]
    ) -> Float[np.ndarray, "*cell treatment start number"]:
        """The `outcomes` of `Found`, flat, and then `_PER_CASE`."""
        each_treatment = _forecasters(self)[0]
        flat = [own.reshape(-1, own.shape[-1]) for own in values]
        shape = len(each_treatment), len(self.starts), _count_numbers(each_treatment[0])
        numbers = np.full((len(flat[0]), *shape), np.nan)
        for first in range(0, len(numbers), _SLAB):
            slab = [own[first : first + _SLAB] for own in flat]
            cells = np.flatnonzero(~np.isnan(slab[0]).all(axis=-1))
            if cells.size:
                # A block is followed until its slowest cell is done, so like cells go together.
                cells = cells[np.argsort(np.nanmean(slab[0][cells], axis=-1))]
                weather = self.timing.weather(*(own[cells] for own in slab))
                for place, forecaster in enumerate(each_treatment):
                    numbers[first + cells, place] = self._at_sites(forecaster, weather)
        return numbers.reshape(*values[0].shape[:-1], *shape)

    def _at_sites(
        self, forecaster: Forecaster, weather: Any
    ) -> Float[np.ndarray, "site start number"]:
        records, cohorts = forecaster.records(weather), list(product(weather.sites, self.starts))
        width, rows = forecaster.block_size(records, _SLAB), []
        for first in range(0, len(cohorts), width):
            found = forecaster.run(records, cohorts[first : first + width], width, None)
            outcomes = found.outcomes.reshape(len(found.reach), -1)
            rows.append(np.column_stack([outcomes, *(getattr(found, x) for x in _PER_CASE)]))
        return np.concatenate(rows).reshape(len(weather.sites), len(self.starts), -1)


@lru_cache(maxsize=2)
def _forecasters(job: _Job) -> tuple[list[Forecaster], list[str]]:
    return forecasters(job.request, job.per_day)


def on_grid(
    request: Request,
    grid: WeatherGrid,
    starts: Sequence[np.datetime64] | None,
    per_day: float,
    *,
    may_wait: bool,
) -> ForecastMap:
    """In each cell, from each start. A Dask array stays lazy if the result `may_wait`."""
    first, last = grid.timing.span
    starts = starts or [first]
    if not all(first <= start < last for start in starts):
        raise no_start(first, last)
    # A worker needs the groups' labels, and none of their results.
    groups = [replace(x, check=None, occupancy=None, course=None) for x in request.fit.groups]
    light = replace(request, fit=replace(request.fit, groups=groups, posterior=None))
    job = _Job(light, grid.timing, starts, per_day)
    each_treatment, said = _forecasters(job)
    said, model = [*said, *grid.warnings], each_treatment[0].ensemble.record
    sizes = len(each_treatment), len(starts), _count_numbers(each_treatment[0])
    arrays = grid.arrays
    if taken := {*_AXES, "bound"} & {*arrays[0].coords, *arrays[0].dims}:
        raise InputError(
            f"A forecast needs the name {min(taken)!r} for an axis. Rename the grid's."
        )

    is_lazy = arrays[0].chunks is not None
    if is_lazy:
        numbers = _with_dask(job, arrays, sizes)
        numbers = numbers if may_wait else numbers.compute()
    else:
        numbers = _slab_by_slab(job, arrays, sizes)
    if not (is_lazy and may_wait):
        said += _map_warnings(numbers.to_numpy(), model, first, last)
    labels = [", ".join(f"{k} {v}" for k, v in own.label.items()) for own in each_treatment]
    numbers = numbers.assign_coords(treatment=labels, start=np.array(starts, "datetime64[s]"))
    dataset = _named(numbers, model.life_stages)
    dataset = dataset.squeeze([axis for axis in _AXES[:2] if dataset.sizes[axis] == 1])
    dataset = dataset if any(labels) else dataset.drop_vars("treatment")
    dataset.attrs = {"title": "Forecast of emergence by jaxpop", "cohort_size": request.size}
    reading = [*grid.reading, *request.notes()]
    return ForecastMap(dataset, request.size, said + request.warnings(), reading)


def _count_numbers(forecaster: Forecaster) -> int:
    milestones = max(len(forecaster.ensemble.record.life_stages), 1)
    return milestones * len(OUTCOMES) * len(BOUNDS) + len(_PER_CASE)


def _with_dask(job: _Job, arrays: Sequence[Any], sizes: Sequence[int]) -> Any:
    if len(arrays[0].chunks[-1]) > 1:  # a cell needs all its times, in chunks that still fit
        whole = dict.fromkeys(arrays[0].dims, "auto") | {"time": -1}
        arrays = [array.chunk(whole) for array in arrays]
    return xarray.apply_ufunc(
        job,
        *arrays,
        input_core_dims=[["time"]] * len(arrays),
        output_core_dims=[list(_AXES)],
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=False,
        dask_gufunc_kwargs={
            "output_sizes": dict(zip(_AXES, sizes, strict=True)),
            "allow_rechunk": len(arrays) > 1,
        },
    )


def _slab_by_slab(job: _Job, arrays: Sequence[Any], sizes: Sequence[int]) -> Any:
    """A file is read only a slab at a time."""
    cells = arrays[0].isel(time=0, drop=True)
    numbers, slabs = np.empty((*cells.shape, *sizes)), list(_slabs(cells.shape))

    def run(place: int) -> None:
        numbers[slabs[place]] = job(*(load_values(own.variable[slabs[place]]) for own in arrays))

    on_all_cores(run, len(slabs))
    return xarray.DataArray(numbers, cells.coords, (*cells.dims, *_AXES))


def _slabs(shape: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    room, cuts = _SLAB, []
    for size in reversed(shape):
        step = max(min(size, room), 1)
        cuts.append([slice(first, first + step) for first in range(0, size, step)])
        room //= step
    return product(*reversed(cuts))


def _map_warnings(
    numbers: np.ndarray, model: JointModel, first: np.datetime64, last: np.datetime64
) -> list[str]:
    """Of the cells that have any weather."""
    flat = numbers.reshape(-1, numbers.shape[-1])
    has_weather = ~np.isnan(flat[:, -1])
    if not np.nansum(flat[:, -1]):
        raise no_start(first, last)
    survival = flat[has_weather, -len(_PER_CASE) - len(OUTCOMES) * len(BOUNDS)]
    per_case = flat[has_weather, -len(_PER_CASE) :].T
    return weather_warnings(Found._make((survival[:, None, None, None], None, *per_case)), model)


def _named(numbers: Any, life_stages: Sequence[str]) -> xarray.Dataset:
    """A variable for each outcome of the whole life and of each life stage, and their dates."""
    # netCDF takes a slash for a path.
    prefixes = [f"{name.replace('/', '∕')}." for name in life_stages]
    places = [("", max(len(prefixes), 1) - 1), *((x, at) for at, x in enumerate(prefixes))]
    variables = {}
    for (prefix, milestone), (index, outcome) in product(places, enumerate(OUTCOMES)):
        first = (milestone * len(OUTCOMES) + index) * len(BOUNDS)
        own = numbers.isel(number=slice(first, first + len(BOUNDS))).rename(number="bound")
        variables[prefix + outcome] = own
        if name := date_name(prefix + outcome):
            own.attrs["long_name"] = "age in days"
            minutes = (own * 1440).round().astype("timedelta64[m]")
            variables[name] = (minutes + numbers["start"]).drop_attrs(deep=False)
    for place, name in enumerate(_PER_CASE[:2], start=-len(_PER_CASE)):
        variables[name] = numbers.isel(number=place)
    return xarray.Dataset(variables, {"bound": list(BOUNDS)})
