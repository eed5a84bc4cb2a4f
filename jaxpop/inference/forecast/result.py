"""What a forecast returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpop.support.notebook import table_html, with_interval

if TYPE_CHECKING:
    import xarray

BOUNDS = ("value", "low", "high", "cohort_low", "cohort_high")
PERCENTS = (10, 50, 90)
OUTCOMES = ("survival", *(f"age_{percent}" for percent in PERCENTS))


@dataclass(frozen=True, eq=False)
class Forecast:
    """The result of `jaxpop.predict`. NaN stands for what cannot be told.

    Every number has five `BOUNDS`. `low` and `high` are its 95% interval from the uncertainty of
    the parameters. `cohort_low` and `cohort_high` hold 95% of cohorts of `size` insects: they add
    the luck of the individuals and, if the fit has them, the differences between vials.

    Attributes:
        cases: A row for each treatment and temperature, or treatment, site and start.
        ages: Days since the start under weather; otherwise in the unit of the fitted sheet.
        emerged: The share of the starting cohort that has emerged by each age.
        outcomes: `survival`, and the ages by which 10, 50 and 90% of the survivors have emerged.
        unfinished: The share still developing where the weather ends or has a gap.
        outside: The share of the time spent outside the fitted temperatures.
        unit: `day` where the unit of the ages is known.
        milestones: With life stages, the `outcomes` up to the end of each, by its name.
        life_stages: The share of the starting cohort that is alive in each, by age.
        reading: Sentences on how the weather was read, and on what the intervals allow for.
    """

    cases: pd.DataFrame
    ages: Float[np.ndarray, " age"]
    emerged: Float[np.ndarray, "case age bound"]
    outcomes: Float[np.ndarray, "case outcome bound"]
    unfinished: Float[np.ndarray, " case"]
    outside: Float[np.ndarray, " case"]
    size: int
    unit: str | None
    warnings: list[str] = field(default_factory=list)
    milestones: dict[str, Float[np.ndarray, "case outcome bound"]] = field(default_factory=dict)
    life_stages: dict[str, Float[np.ndarray, "case age bound"]] = field(default_factory=dict)
    reading: list[str] = field(default_factory=list)

    @property
    def is_dated(self) -> bool:
        """Whether the cases have a `start` date."""
        return "start" in self.cases and self.cases["start"].dtype.kind == "M"

    def to_frame(self) -> pd.DataFrame:
        """A row for each case: `survival`, `age_50`, `date_50`, `age_50_low` and so on.

        Life stages add columns such as `larva.age_50` and `larva.date_50`.
        """
        columns: dict[str, np.ndarray] = {}
        named = self._by_name()
        for outcome, numbers in named.items():
            columns |= _with_bounds(outcome, numbers)
        for outcome in filter(date_name, named) if self.is_dated else ():
            dates = _dates(self.cases["start"], named[outcome].T).T
            columns |= _with_bounds(date_name(outcome), dates)
        return self._labelled(columns | {"unfinished": self.unfinished, "outside": self.outside})

    def emergence_frame(self) -> pd.DataFrame:
        """A row for each case and age: the share `emerged`, `emerged_low` and so on.

        Life stages add columns such as `larva.share`.
        """
        case, age = np.nonzero(~np.isnan(self.emerged[..., 0]))
        columns = {"age": self.ages[age]}
        if self.is_dated:
            columns["date"] = _dates(self.cases["start"].iloc[case], columns["age"])
        for name, shares in self._by_age().items():
            columns |= _with_bounds(name, shares[case, age])
        return self._labelled(columns, case)

    def to_xarray(self) -> "xarray.Dataset":
        """The same numbers along `case`, `age` and `bound`."""
        import xarray

        values: dict[str, tuple] = {
            name: (("case", "age", "bound"), own) for name, own in self._by_age().items()
        }
        values |= {name: (("case", "bound"), own) for name, own in self._by_name().items()}
        values |= {"unfinished": ("case", self.unfinished), "outside": ("case", self.outside)}
        taken = {*values, "case", "age", "bound"}
        labels = {
            f"group_{name}" if name in taken else name: ("case", column.to_numpy())
            for name, column in self.cases.items()
        }
        return xarray.Dataset(values, {"age": self.ages, "bound": list(BOUNDS), **labels})

    def _repr_html_(self) -> str:
        numbers = {
            name: [with_interval(*row[:3]) for row in self.outcomes[:, place]]
            for place, name in enumerate(OUTCOMES)
        }
        if self.is_dated:
            numbers["date_50"] = self.to_frame()["date_50"].dt.strftime("%Y-%m-%d").tolist()
        title = "Forecast, with the 95% intervals of the fit. to_frame() has those of a cohort."
        return table_html(title, self._labelled(numbers), self.warnings)

    def __repr__(self) -> str:
        shown = pd.concat(
            [self.cases, pd.DataFrame(self.outcomes[..., 0], columns=OUTCOMES)], axis=1
        )
        table = shown.to_string(index=False, max_rows=30, na_rep="-", float_format="{:.4g}".format)
        return (
            f"Forecast with {len(self.warnings)} warning(s). to_frame() has the intervals.\n{table}"
        )

    def _by_age(self) -> dict[str, Float[np.ndarray, "case age bound"]]:
        within = {f"{name}.share": own for name, own in self.life_stages.items()}
        return {"emerged": self.emerged} | within

    def _by_name(self) -> dict[str, Float[np.ndarray, "case bound"]]:
        every = {"": self.outcomes} | {f"{name}.": own for name, own in self.milestones.items()}
        return {
            prefix + outcome: own[:, place]
            for prefix, own in every.items()
            for place, outcome in enumerate(OUTCOMES)
        }

    def _labelled(self, columns: dict, rows: np.ndarray | slice = slice(None)) -> pd.DataFrame:
        labels = self.cases.iloc[rows].reset_index(drop=True)
        labels = labels.rename(columns=lambda name: f"group_{name}" if name in columns else name)
        return pd.concat([labels, pd.DataFrame(columns)], axis=1)


@dataclass(frozen=True, eq=False)
class ForecastMap:
    """The result of `jaxpop.predict` on a grid. From a Dask array, nothing is computed yet.

    Attributes:
        size: Insects in a cohort.
        warnings: Doubts. Those about cells are given only once the cells are computed; the
            variables `unfinished` and `outside` always hold them.
        reading: As in `Forecast`.
    """

    _dataset: "xarray.Dataset"
    size: int
    warnings: list[str] = field(default_factory=list)
    reading: list[str] = field(default_factory=list)

    def to_xarray(self) -> "xarray.Dataset":
        """`survival`, `age_50`, `date_50` and so on, along the grid's axes and `bound`.

        Several treatments, or several starts, add an axis each. Life stages add variables such as
        `larva.date_50`. Cells with no weather are blank.
        """
        return self._dataset

    def to_frame(self) -> pd.DataFrame:
        """A row for each cell, with the columns of `Forecast.to_frame`."""
        dataset = self._dataset.compute()
        columns = {name: own for name, own in dataset.items() if "bound" not in own.dims}
        for name in (name for name in dataset if name not in columns):
            own = dataset[name].transpose("bound", ...).drop_vars("bound")
            columns |= dict(zip(_bound_names(str(name)), own, strict=True))
        return type(dataset)(columns).to_dataframe().reset_index()

    def __repr__(self) -> str:
        sizes = " × ".join(
            f"{size:,} {axis}" for axis, size in self._dataset["outside"].sizes.items()
        )
        return f"Forecast on {sizes}, with {len(self.warnings)} warning(s). See to_xarray()."


def date_name(outcome: str) -> str:
    """Such as `larva.date_50` for `larva.age_50`; empty for an outcome that is no age."""
    life_stage, dot, own = outcome.rpartition(".")
    return life_stage + dot + own.replace("age", "date") if own in OUTCOMES[1:] else ""


def barren(is_barren: np.ndarray) -> list[str]:
    """The warning for cases with no survivors, if there are any."""
    count = int(is_barren.sum())
    return [f"In {count:,} of the cases nobody is expected to emerge."] * bool(count)


def _bound_names(name: str) -> list[str]:
    return [name if bound == "value" else f"{name}_{bound}" for bound in BOUNDS]


def _with_bounds(name: str, numbers: Float[np.ndarray, "row bound"]) -> dict[str, np.ndarray]:
    return dict(zip(_bound_names(name), numbers.T, strict=True))


def _dates(starts: pd.Series, days: np.ndarray) -> np.ndarray:
    return starts.to_numpy() + np.round(days * 1440).astype("timedelta64[m]")
