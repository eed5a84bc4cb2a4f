"""Maps of emergence: the cost of a cell and a draw, and the memory of a large grid."""

import multiprocessing
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import xarray
from timing import print_table

import jaxpop as jp

DAYS, FEW_DRAWS, TIMED_CELLS, CELLS = 183, 20, 512, (10_000, 100_000)
MEANS = {"mean": "mean", "sd": "sd", "n": "n", "stage_column": "stage", "temperature": "celsius"}


def simulated_sheet(rng):
    """Of an insect that takes one to three months, so that cool cells need most of a season."""
    rows = []
    for celsius in (12, 16, 20, 24, 28, 32):
        speed = 2e-5 * celsius * (celsius - 8) * np.sqrt(35 - celsius) * rng.lognormal(0, 0.03)
        emerges, dies = rng.gamma(40, 1 / (40 * speed), 60), rng.exponential(250, 60)
        fate = np.where(emerges < dies, "emerged", "died")
        day = 7 * np.ceil(np.minimum(emerges, dies) / 7)
        rows.append(pd.DataFrame({"celsius": celsius, "day": day, "fate": fate}))
    return pd.concat(rows)


def table_of_means(sheet):
    """The same insects, as if each had spent a third of its time in each of three life stages."""
    days = sheet.query("fate == 'emerged'").groupby("celsius")["day"]
    rows = pd.DataFrame({"mean": days.mean() / 3, "sd": days.std() / 3**0.5, "n": days.size()})
    return pd.concat(rows.reset_index().assign(stage=name) for name in ("egg", "larva", "pupa"))


def season(cells, width=100):
    """A lazy grid, whose blocks are made when they are needed."""
    import dask.array

    hours = np.arange(24 * DAYS)
    cycle = 5 * np.sin(np.pi * hours / len(hours)) + 5 * np.sin(2 * np.pi * hours / 24)
    shape = cells // width, width, 1
    means = dask.array.random.default_rng(0).uniform(10, 24, shape, chunks=(4, -1, -1))
    times = pd.date_range("2024-04-01", periods=len(hours), freq="h")
    values = (means + cycle).astype("float32")
    return xarray.DataArray(values, {"time": times}, ("y", "x", "time"), attrs={"units": "degC"})


def summed_in_numpy(hours, coefficients):
    """The day on which Brière's rate sums to 1, in each cell for each draw. It gives no more."""
    days = np.empty((len(hours), len(coefficients)))
    for first in range(0, len(hours), 8):  # a few cells at a time stay in the cache
        met = hours[first : first + 8]
        for draw, (a, t_min, t_max) in enumerate(coefficients):
            rates = met * np.maximum(met - t_min, 0) * np.sqrt(np.maximum(t_max - met, 0))
            days[first : first + 8, draw] = (rates.cumsum(axis=1) < 24 / a).sum(axis=1) / 24
    return days


def cpu_seconds(run):
    run()
    started = time.process_time()
    run()
    return time.process_time() - started


def costs(fits):
    grid, rows = season(TIMED_CELLS, 32).compute(), []
    hours = grid.to_numpy().reshape(TIMED_CELLS, -1).astype(float)
    coefficients = [2e-5, 8, 35] * np.random.default_rng(0).lognormal(0, 0.02, (50, 3))
    usual = cpu_seconds(lambda: summed_in_numpy(hours, coefficients)) / (TIMED_CELLS * 50)
    for name, fit in fits.items():
        for draws, part in ((400, grid[: 1 if fit.joint[0].life_stages else 8]), (FEW_DRAWS, grid)):
            ours = cpu_seconds(lambda f=fit, g=part, d=draws: jp.predict(f, weather=g, draws=d))
            ours /= part[..., 0].size * draws
            summed = usual * max(len(fit.joint[0].life_stages), 1)
            rows.append(
                [name, draws, f"{1e6 * ours:.0f}", f"{1e6 * summed:.0f}", f"{ours / summed:.1f}"]
            )
    return rows


def memory(folder, cells):
    import resource

    warnings.simplefilter("ignore", jp.JaxpopWarning)
    found = jp.predict(folder, weather=season(cells), draws=FEW_DRAWS).to_xarray().compute()
    assert np.isfinite(found["age_10"].sel(bound="value")).mean() > 0.9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return [f"{cells:,}", *(f"{x / 1e6:,.0f}" for x in (peak, found.nbytes, peak - found.nbytes))]


def in_new_process(function, *arguments):
    """A child's peak memory is never under its parent's, so the parent does no work at all."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def fit_and_time(folder):
    warnings.simplefilter("ignore", jp.JaxpopWarning)
    sheet = simulated_sheet(np.random.default_rng(0))
    options = {"temperature": "celsius", "interval": 7, "check_replicates": 0}
    fits = {"default": jp.fit(sheet, **options)}
    fits["uniform, Brière"] = jp.fit(sheet, model="uniform", curve="briere", **options)
    fits["default, three life stages"] = jp.fit(table_of_means(sheet), **MEANS)
    jp.save_fit(fits["default"], Path(folder))
    return costs(fits)


def main():
    print("## Maps of emergence\n")
    print(
        f"`jaxpop.predict` on {DAYS} days of simulated hourly weather in each cell, in CPU "
        "microseconds for a cell and a draw, once compiled; 400 draws are the default. NumPy sums "
        "Brière's rate by the hour and gives one date for each life stage; jaxpop also gives "
        "survival, three dates and their intervals.\n"
    )
    with tempfile.TemporaryDirectory() as folder:
        times = in_new_process(fit_and_time, folder)
        print_table(["Fit", "Draws", "jaxpop", "NumPy", "Times as long"], times)
        rows = [in_new_process(memory, folder, cells) for cells in CELLS]
    print(f"The whole process's memory in MB, on a lazy grid with {FEW_DRAWS} draws:\n")
    print_table(["Cells", "Peak", "Output", "Beyond the output"], rows)


if __name__ == "__main__":
    main()
