"""Each inner temperature, or batch, of every thermal data set, forecast from the others."""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

import jaxpop as jp
from experiments.benchmarks.timing import print_table
from experiments.real_sheets import (
    BUDWORM_MOVES,
    END_POINTS,
    HOMALODISCA,
    budworm_transfers,
    data_folder,
    outdoor_culex,
)

LONGEST = 3  # times the median seen: where an interval, or a forecast, is cut off for scoring
HOURS = np.arange(24 * 700)


class Condition(NamedTuple):
    """Insects that share a treatment and their hourly temperatures. `unit` is what is left out."""

    unit: object
    treatment: dict
    hours: np.ndarray
    size: int
    mean: float
    median: float


def seen(cells):
    """The size, mean and median of some cells, with each insect spread over its interval."""
    emerged = cells.query("outcome == 0 and count > 0")
    if emerged.empty:
        return None
    lo, hi, count = (emerged[name].to_numpy() for name in ("lo", "hi", "count"))
    ages = np.linspace(lo.min(), hi.max(), 20_001)
    shares = np.clip((ages[:, None] - lo) / (hi - lo), 0, 1) @ count / count.sum()
    middle = ages[shares < 0.5 - 1e-9][-1], ages[shares > 0.5 + 1e-9][0]
    return int(cells["count"].sum()), np.average((lo + hi) / 2, weights=count), np.mean(middle)


def conditions_of(sheet, unit, treatments, hours_of):
    found = []
    for _, cohorts in sheet.cohorts.groupby(list(sheet.by) or unit):
        if numbers := seen(sheet.cells[sheet.cells["cohort"].isin(cohorts.index)]):
            first = cohorts.iloc[0]
            treatment = {name: first[name] for name in treatments}
            found.append(Condition(first[unit], treatment, hours_of(cohorts), *numbers))
    return found


def in_chambers(name, treatments=(), swing=None, **options):
    real = END_POINTS[name]
    sheet = jp.read_observations(data_folder() / real.file, **real.roles)

    def hours_of(cohorts):
        reach = cohorts[swing].iloc[0] if swing else 0
        return cohorts[real.temperature].iloc[0] + reach * np.sin(2 * np.pi * (HOURS + 0.5) / 24)

    options |= {"temperature": real.temperature, "swing": swing}
    return (
        sheet,
        real.temperature,
        conditions_of(sheet, real.temperature, treatments, hours_of),
        options,
    )


def with_transfers():
    rows = budworm_transfers()
    sheet = jp.read_observations(rows, **BUDWORM_MOVES | {"by": ["stage", "temp1"]})

    def hours_of(cohorts):
        first = cohorts.iloc[0]
        own = rows[(rows["stage"] == first["stage"]) & (rows["temp1"] == first["temp1"])]
        return np.where(
            24 * own["time1"].mean() > HOURS + 0.5, first["temp1"], own["temp2"].iloc[0]
        )

    return (
        sheet,
        "temp1",
        conditions_of(sheet, "temp1", ["stage"], hours_of),
        {"temperature": "temp1"},
    )


def from_means():
    """A table has no medians, so a gamma law with each row's mean and SD stands in."""
    path, found = data_folder() / HOMALODISCA.file, []
    rows = pd.read_excel(path, engine="openpyxl").query("life_stage != 'total'")
    shapes = (rows["devdays"] / rows["devdays_se"]) ** 2 / rows["sample_size"]
    # One standard error is mistyped, and takes its life stage's usual spread.
    shapes = shapes.where(shapes > 0.1, shapes.groupby(rows["life_stage"]).transform("median"))
    for row, shape in zip(rows.itertuples(), shapes, strict=True):
        numbers = row.sample_size, row.devdays, stats.gamma.median(shape) * row.devdays / shape
        hours = np.full(len(HOURS), 1.0 * row.temperature)
        found.append(Condition(row.temperature, {"life_stage": row.life_stage}, hours, *numbers))
    roles = {
        name: x for name, x in HOMALODISCA.roles.items() if name not in ("stage_column", "drop")
    }
    return rows, "temperature", found, roles | {"by": "life_stage", "temperature": "temperature"}


def outdoors():
    sheet, weather = outdoor_culex()

    def hours_of(cohorts):
        return weather.to_xarray().sel(time=slice(cohorts["start"].iloc[0], None)).to_numpy()

    return sheet, "Batch", conditions_of(sheet, "Batch", [], hours_of), {"weather": weather}


FORMULAS = {f"{target}_formula": "C(food)" for target in ("rate", "mortality", "stages")}
STUDIES = {
    "Aedes aegypti": lambda: in_chambers("Aedes aegypti", ["food"], **FORMULAS),
    "Aedes sierrensis": lambda: in_chambers("Aedes sierrensis"),
    "Gryllodes": lambda: in_chambers("Gryllodes"),
    "Culex, temperatures": lambda: in_chambers("Culex, temperatures"),
    "Manduca, swings": lambda: in_chambers("Manduca", swing="temp.var"),
    "Choristoneura, transfers": with_transfers,
    "Homalodisca, means": from_means,
    "Culex, outdoors": outdoors,
}


def line(temperature, intercept, slope):
    return intercept + slope * temperature


def briere(temperature, a, t_min, t_max):
    return a * temperature * (temperature - t_min) * np.sqrt(np.maximum(t_max - temperature, 0))


def usual_forecast(kept, hours, is_outdoors):
    """Least squares through the mean rates, summed by the hour, with its prediction interval."""
    curve = line if is_outdoors or len(kept) < 4 else briere
    rates = np.array([1 / each.mean for each in kept])
    met = [each.hours[: round(24 * each.mean)] for each in kept]

    def speeds(temperatures, values):
        found = curve(temperatures, *values)
        return found if curve is line else np.maximum(found, 0)

    def errors(values):
        return rates - [speeds(own, values).mean() for own in met]

    hottest = max(own.max() for own in met)
    starts = [[rates.max() / 1500, low, hottest + x] for low in (0, 10) for x in (1, 5, 15)]
    fits = [
        optimize.least_squares(errors, start, x_scale="jac")
        for start in (starts if curve is briere else [[0, 0.01]])
    ]
    best = min(fits, key=lambda fit: fit.cost)
    freedom, ages = len(kept) - len(best.x), np.arange(len(hours) + 1) / 24
    progress = np.append(0, np.cumsum(np.maximum(speeds(hours, best.x), 0))) / 24
    own = hours[: 1 + np.count_nonzero(progress < 1)]
    slope = optimize.approx_fprime(best.x, lambda x: speeds(own, x).mean(), 1e-7 * abs(best.x))
    leverage = (np.linalg.lstsq(best.jac.T, slope)[0] ** 2).sum()
    reach = stats.t.ppf(0.975, freedom) * np.sqrt(2 * best.cost / freedom * (1 + leverage))
    sums = (np.maximum.accumulate(progress + x * ages) for x in (0, reach, -reach))
    return [np.interp(1, own, ages, right=np.inf) for own in sums]


def our_forecast(fit, condition):
    times = pd.date_range("2001-01-01", periods=len(condition.hours), freq="h")
    where = {"weather": pd.DataFrame({"time": times, "celsius": condition.hours})}
    where = where if np.ptp(condition.hours) else {"temperature": condition.hours[0]}
    forecast = jp.predict(fit, treatment=condition.treatment, size=condition.size, **where)
    return forecast.outcomes[0, 2, [0, 3, 4]]


def forecasts(name):
    """Rows of the median seen, and then each method's forecast, low and high."""
    sheet, unit, conditions, options = STUDIES[name]()
    units, is_outdoors = sorted({each.unit for each in conditions}), "weather" in options
    for left_out in units if is_outdoors else units[1:-1]:
        fit = jp.fit(sheet, drop={unit: left_out}, check_replicates=0, **options)
        for condition in (each for each in conditions if each.unit == left_out):
            kept = [
                x for x in conditions if x.unit != left_out and x.treatment == condition.treatment
            ]
            usual = np.array(usual_forecast(kept, condition.hours, is_outdoors))
            if "mean" in options:  # it forecasts the mean, and is not to lose by a median we made
                usual *= condition.median / condition.mean
            row = np.array([condition.median, *our_forecast(fit, condition), *usual])
            said = fit.joint[0].curve, fit.converged, row.round(2)
            print(name, left_out, condition.treatment, *said, file=sys.stderr, flush=True)
            yield row


def scores(rows):
    """[method, row, score]: whether it holds, Gneiting and Raftery's interval score, the error."""
    median = rows[:, 0]
    found = np.fmin(rows[:, 1:], LONGEST * median[:, None]).reshape(-1, 2, 3)
    value, low, high = found.T
    missed = np.maximum(low - median, 0) + np.maximum(median - high, 0)
    return np.stack([missed == 0, high - low + 40 * missed, abs(value - median)], axis=-1)


def main():
    warnings.simplefilter("ignore", jp.JaxpopWarning)
    found = {name: np.array(list(forecasts(name))) for name in sys.argv[2:] or STUDIES}
    found["**all**"], table = np.vstack(list(found.values())), []
    for name, rows in found.items():
        held, interval, error = scores(rows).mean(axis=1).T
        pairs = [f"{x:.0f}" for x in held * len(rows)] + [f"{x:.2f}" for x in (*interval, *error)]
        table.append([name, len(rows), *pairs])
    print("## Forecasts of a condition that was left out\n")
    print(
        "The default fit, without one inner temperature or one outdoor batch, forecasts the median "
        f"age of each group there in which any emerged. The usual method puts "
        "Brière's curve through the other groups' mean rates by least squares (a line outdoors, or "
        "with three groups), sums it by the hour, and takes the regression's prediction interval. "
        "The interval score is the width of the 95% interval plus 40 times any miss. It and the "
        f"error are means, in days; both methods are cut off at {LONGEST} times the median seen.\n"
    )
    measures = ("hold", "interval score", "error")
    print_table(
        ["data", "groups", *(f"{x}: {by}" for x in measures for by in ("ours", "usual"))], table
    )


if __name__ == "__main__":
    main()
