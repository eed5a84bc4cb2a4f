"""What a fit returns: plain numbers and text, so that it is saved and drawn without JAX."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from jaxpop.inference.estimates import Diagnostics, Estimate
from jaxpop.inference.results.shared import JointModel, Label

if TYPE_CHECKING:
    import pandas

    from jaxpop.process.definition import Process

QUANTITIES = ("stages", "rate", "mortality", "mean_time", "sd_time", "survival")
AGE_LEVELS = {"age_10": 0.1, "age_50": 0.5, "age_90": 0.9}
_HEADLINE_QUANTITIES = ("mean_time", "sd_time", "survival", "effective_stages")
PLAIN_QUANTITIES = ("mean_time", "sd_time", "survival")
# A fit is poor if its misfit is real, with p under the first, and its gap over the second.
POOR_FIT, LARGE_GAP = 0.05, 0.07


@dataclass(frozen=True)
class Phase:
    """A part of a fit with its own estimates: a run of stages, a life stage or a class."""

    name: str
    estimates: dict[str, Estimate]
    observed: dict[str, float | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Candidate:
    """One model of a ranking. `parameters` counts the free ones (effective ones, if penalised).

    `stages` is its best E, or None where that lies at the limit of the search.
    """

    model: str
    log_likelihood: float | None
    parameters: float
    aic: float | None
    converged: bool
    stages: float | None = None


@dataclass(frozen=True)
class StageCurve:
    """Support for each value of a `quantity`: the number of stages E, or the effective number.

    A `profile` holds the log-likelihood less its maximum; a `posterior` holds the probability
    of each whole number, or the density where E is real.
    """

    kind: Literal["profile", "posterior"]
    stages: list[float]
    values: list[float]
    quantity: str = "stages"


@dataclass(frozen=True)
class Band:
    """Running totals of insects at the check's times: seen, expected, and 95% of replicates."""

    observed: list[float]
    fitted: list[float]
    low: list[float]
    high: list[float]


@dataclass(frozen=True)
class Check:
    """The experiment beside replicates simulated from the fit.

    Attributes:
        p_value: Small where the misfit is more than chance.
        gap: Its size: the largest distance between the observed and the fitted running totals, as
            a share of the cohort.
        misfit: What kind it is, where the fit is poor.
    """

    p_value: float | None
    replicates: int
    times: list[float]
    emerged: Band
    died: Band | None = None
    gap: float | None = None
    misfit: str | None = None

    @property
    def is_poor(self) -> bool:
        """Whether the misfit is both real and large."""
        is_real = self.p_value is not None and self.p_value < POOR_FIT
        return is_real and (self.gap is None or self.gap > LARGE_GAP)


@dataclass(frozen=True)
class Occupancy:
    """Shares of a cohort, [time][label], in runs of stages and then emerged and dead."""

    times: list[float]
    labels: list[str]
    shares: list[list[float]]


@dataclass(frozen=True)
class FittedCascade:
    """The point estimate as runs of equal stages; only a single run may have real `stages`.

    For classes, or deaths of their own, it is the nearest cascade: of the same mean time and
    survival in each life stage, and as near the same spread as whole stages allow.
    """

    stages: list[float]
    rates: list[float]
    mortality: list[float]


@dataclass(frozen=True)
class FittedCourse:
    """The point estimate where it is no single cascade.

    Attributes:
        shares: Of the classes.
        runs: Their E, r and q, [3][class][life stage][run].
        deaths: For deaths of their own, the fields of `OwnDeaths` by name.
    """

    shares: list[float]
    runs: list[list[list[list[float]]]]
    deaths: dict[str, list[Any]] | None


@dataclass(frozen=True)
class Unfinished:
    """What had been seen by the end of observation, where insects were still emerging.

    Attributes:
        age: When observation ended.
        emerged: The share of the cohort that had emerged; None if only those are listed.
        mean_time: Their mean age.
        still_to_emerge: The share of the survivors that the fit puts after the end.
        quantities: The estimates that therefore rest on the model's tail.
    """

    age: float
    emerged: float | None
    mean_time: float | None
    still_to_emerge: float
    quantities: list[str]


@dataclass(frozen=True)
class DeathsByAge:
    """The sheet's own deaths: the share of the cohort, and the mortality, up to each age."""

    ages: list[float]
    shares: list[float]
    mortality: list[float]


@dataclass(frozen=True)
class LifeStages:
    """What a fit of named phases rests on.

    Attributes:
        layout: Each insect's `milestones`, field `samples`, repeated counts of `cohorts`, or a
            table of `means`.
        is_approximate: Whether the likelihood is a composite one, with widened intervals.
        finished: How many insects are known to have finished each phase.
        last_stage: In a table of stages, the one that follows the last phase.
        bands: At the check's times, the running total at each milestone, or each stage's share.
    """

    layout: Literal["milestones", "samples", "cohorts", "means"]
    is_approximate: bool
    finished: list[int]
    last_stage: str | None = None
    bands: list[Band] = field(default_factory=list)


@dataclass(frozen=True)
class GroupFit:
    """The fit of one group.

    Attributes:
        group: The group's value in each grouping column.
        n: Insects in the group.
        counts: How many `emerged`, `died`, were still `developing`, or had `not_emerged`.
        model: The model that the estimates come from.
        log_likelihood: Sum of each insect's log-probability, with no multinomial constant.
        estimates: An `Estimate` for each of `QUANTITIES`, for `effective_stages`, which is (mean
            time / SD)², and for the ages by which shares of the survivors emerge, `AGE_LEVELS`.
        identified: False where the data leave the spread or the timing undecided.
        converged: False where the optimiser or the sampler failed; a warning says how.
        warnings: Doubts about this result.
        notes: How to read it: what data of this kind can and cannot tell.
        phases: Each life stage or, without those, each run of stages.
        deaths: `own` or `cascade`.
        observed: `PLAIN_QUANTITIES` as the sheet shows them with no model; None where it cannot.
        classes: Each class of insects, with its `share`.
        deviation: Where a condition of a joint fit reports its own fit, its `mean_time`, `hazard`
            and `effective_stages` over those of the shared model.
    """

    group: dict[str, Label]
    n: int
    counts: dict[str, int]
    model: str
    log_likelihood: float | None
    estimates: dict[str, Estimate]
    identified: bool = True
    converged: bool = True
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    phases: list[Phase] = field(default_factory=list)
    ranking: list[Candidate] = field(default_factory=list)
    cascade: FittedCascade | None = None
    stage_curve: StageCurve | None = None
    check: Check | None = None
    occupancy: Occupancy | None = None
    diagnostics: Diagnostics | None = None
    life_stages: LifeStages | None = None
    deaths: str = "cascade"
    observed: dict[str, float | None] = field(default_factory=dict)
    unfinished: Unfinished | None = None
    classes: list[Phase] = field(default_factory=list)
    deviation: dict[str, float | None] = field(default_factory=dict)
    deaths_by_age: DeathsByAge | None = None
    course: FittedCourse | None = None


@dataclass(frozen=True)
class Provenance:
    """Enough to repeat a fit: the input, every option in force, the seed and the versions."""

    source: str
    checksum: str
    options: dict[str, Any]
    seed: int
    versions: dict[str, str]


@dataclass(frozen=True)
class Fit:
    """The result of `jaxpop.fit`.

    Attributes:
        groups: One result for each group.
        method: `mle` or `nuts`.
        reading: How the input was read.
        warnings: Doubts about the input or the run as a whole.
        parameters: What a joint fit shares between groups, by name.
        joint: The models of a joint fit: one, or one for each value of a `by` column.
        posterior: NUTS draws as an `xarray.DataTree` in ArviZ's layout, or None.
    """

    groups: list[GroupFit]
    method: Literal["mle", "nuts"]
    provenance: Provenance
    reading: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    parameters: dict[str, Estimate] = field(default_factory=dict)
    posterior: Any = field(default=None, compare=False, repr=False)
    joint: list[JointModel] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        """Whether every group's fit converged."""
        return all(group.converged for group in self.groups)

    def process(
        self, temperature: Any = None, *, treatment: Any = None, curve: Any = None
    ) -> "Process":
        """The point estimate as a process, with species `stage_0` (or `larva_0`), ..., `emerged`.

        Args:
            temperature: For a thermal fit, °C: a number, or a JAX function of t in the fit's unit.
            treatment: A value for each column that tells the groups or treatments apart.
            curve: The function that was fitted, if it was your own.
        """
        from jaxpop.inference.forecast.population import fitted_process

        return fitted_process(self, temperature, treatment, curve)

    def to_arviz(self) -> Any:
        """The NUTS draws in the form that the installed version of ArviZ takes."""
        from jaxpop.inference.engine.posterior import for_arviz

        return for_arviz(self.posterior)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each group: its labels, counts, estimates (`x`, `x_low`, `x_high`), warnings.

        What the data cannot tell is missing. A grouping column whose name is taken gets `group_`
        before it. Named life stages add columns such as `pupa.mean_time`.
        """
        import pandas

        results = pandas.DataFrame([_row(group) for group in self.groups])
        labels = pandas.DataFrame([group.group for group in self.groups], index=results.index)
        labels = labels.rename(columns=lambda name: f"group_{name}" if name in results else name)
        return pandas.concat([labels, results], axis=1)

    def _repr_html_(self) -> str:
        import pandas

        from jaxpop.support.notebook import table_html, with_interval

        rows, messages = [], list(self.warnings)
        for group in self.groups:
            known = (x for x in _HEADLINE_QUANTITIES if x in group.estimates)
            numbers = {x: with_interval(**vars(group.estimates[x])) for x in known}
            label = ", ".join(f"{column} {value}" for column, value in group.group.items())
            rows.append({"group": label or "all", "n": group.n, "model": group.model} | numbers)
            messages += [f"[{label}] {text}" if label else text for text in group.warnings]
        title = f"Fit of {self.provenance.source} by {self.method}, with 95% intervals."
        html = table_html(title, pandas.DataFrame(rows), messages)
        if self.parameters:
            shared = [(name, with_interval(**vars(x))) for name, x in self.parameters.items()]
            html += table_html("Shared", pandas.DataFrame(shared, columns=["name", "estimate"]))
        return html

    def __repr__(self) -> str:
        frame = self.to_frame()
        labels = frame.columns[: len(self.groups[0].group)] if self.groups else []
        stages = "effective_stages" if "effective_stages" in frame else "stages"
        shown = frame.filter([*labels, "n", "model", "mean_time", "survival", stages, "sd_time"])
        count = len(self.warnings) + sum(len(group.warnings) for group in self.groups)
        table = shown.to_string(index=False, max_rows=30, na_rep="-", float_format="{:.4g}".format)
        return (
            f"Fit of {self.provenance.source} by {self.method}, with {count} warning(s). "
            f"to_frame() has the intervals and the warnings.\n{table}"
        )


def _row(group: GroupFit) -> dict[str, Any]:
    numbers: dict[str, float | None] = {}
    estimates = dict(group.estimates)
    for phase in group.phases if group.life_stages else []:
        estimates |= {f"{phase.name}.{name}": each for name, each in phase.estimates.items()}
    for name, estimate in estimates.items():
        numbers |= {name: estimate.value, f"{name}_low": estimate.low}
        numbers |= {f"{name}_high": estimate.high}
    numbers["log_likelihood"] = group.log_likelihood
    numbers["p_value"] = group.check.p_value if group.check else None
    numbers["gap"] = group.check.gap if group.check else None
    numbers |= {f"observed_{name}": value for name, value in group.observed.items()}
    numbers |= {f"deviation_{name}": value for name, value in group.deviation.items()}
    return {
        "n": group.n,
        **{f"n_{fate}": count for fate, count in group.counts.items()},
        "model": group.model,
        **{name: float("nan") if value is None else value for name, value in numbers.items()},
        "rests_on_tail": group.unfinished is not None,
        "identified": group.identified,
        "converged": group.converged,
        "warnings": " ".join(group.warnings),
    }
