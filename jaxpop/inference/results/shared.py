"""What a joint fit keeps of its model: plain numbers and text, never code or a formula to run."""

from dataclasses import dataclass, field
from typing import Literal

from jaxpop.inference.estimates import Diagnostics

Label = str | int | float | bool | None

TARGETS = ("speed", "mortality", "stages")  # what formulas act on


@dataclass(frozen=True)
class Factor:
    """One column of the sheet: whether it is at `level`, or its value, logarithm or square."""

    column: str
    kind: Literal["level", "value", "log", "square"]
    level: Label = None


@dataclass(frozen=True)
class Effect:
    """One column of a design: the product of its factors, less `centre`, over `scale`."""

    term: str
    name: str
    factors: list[Factor]
    centre: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True)
class Ranked:
    """One of the models tried: a curve, a shape of mortality and a duration law."""

    curve: str
    mortality_curve: str
    log_likelihood: float | None
    parameters: int
    aic: float | None
    converged: bool
    model: str = "uniform"


@dataclass(frozen=True)
class TermTest:
    """The likelihood-ratio test of leaving out a term, and what that would add to the AIC."""

    target: str
    term: str
    parameters: int
    statistic: float | None
    p_value: float | None
    aic_change: float | None


@dataclass(frozen=True)
class LeftOut:
    """Each insect's log-probability as predicted from the others (PSIS-LOO).

    Attributes:
        elpd: The sum over the insects; higher is better.
        error: Its standard error.
        unreliable: Insects whose Pareto shape is over 0.7.
        cells: For each kind of insect, its labels, outcome, lo, hi, count and log-probability.
    """

    elpd: float
    error: float
    unreliable: int
    cells: list[tuple[dict[str, Label], int, float, float, int, float]]


@dataclass(frozen=True)
class Response:
    """One treatment against temperature. The bands hold rows of estimate, low and high.

    Attributes:
        seen: Temperature, 1 / mean time and the share that finished, in each of its groups.
    """

    label: dict[str, Label]
    temperatures: list[float]
    speed: list[list[float]]
    survival: list[list[float]]
    seen: list[list[float]]
    life_stage: str | None = None


@dataclass(frozen=True)
class Supported:
    """One of the curves, with a shape of mortality, that forecasts are averaged over.

    Attributes:
        weight: Its Akaike weight among them.
        values: Its estimate, as in `JointModel`.
        draws: Which of the model's draws are its own.
    """

    curve: str
    weight: float
    values: list[float]
    draws: list[int]


@dataclass(frozen=True)
class JointModel:
    """The model that several groups share.

    Attributes:
        group: Its value in each `by` column that splits the sheet into separate fits.
        curve: The thermal curve: a name, `custom` for a function, or `none`.
        mortality_curve: `constant`, `u-shaped`, or `none` where deaths are unknown.
        temperature: The column of constant temperatures, if there was one.
        temperature_range: The coldest and the hottest temperature of the experiment.
        reference: The temperature about which the curves are written.
        time_scale: A typical time to emergence.
        effects: For each of `TARGETS`, the columns of its design.
        levels: The values that each column of a formula took.
        coefficients: The curve's coefficients as `jaxpop.thermal` takes them.
        base_speeds: The untreated curve at the temperatures of the `responses`.
        values: The estimate, as the vector that forecasts start from.
        draws: Vectors that show its uncertainty.
        names: What those vectors hold, in order: blocks, each with a row of names for each life
            stage or one for all. An empty name stands for a number that forecasts do not use.
        model: The duration law.
        deaths: `own` or `cascade`.
        scatter: For each of `TARGETS`, equally likely values of the SD of the logs of conditions
            about the curves. If they are as many as the draws, each goes with its draw.
        averaged: The curves that the draws come from, the best first; none if there is only that.
        draw_diagnostics: How far draws by maximum likelihood can be trusted.
        dating: With deaths of their own, the log-likelihood of their ages and the parameters that
            takes. The scores leave both out, since they owe nothing to the shared model.
        contrasts: Which of the fit's `parameters` are ratios between treatments.
        notes: How to read the parameters.
    """

    group: dict[str, Label]
    curve: str
    mortality_curve: str
    has_vials: bool
    temperature: str | None
    temperature_range: list[float]
    reference: float
    time_scale: float
    effects: dict[str, list[Effect]]
    levels: dict[str, list[Label]]
    coefficients: dict[str, float]
    base_speeds: list[float]
    values: list[float]
    draws: list[list[float]]
    log_likelihood: float | None
    parameters: int
    aic: float | None
    ranking: list[Ranked] = field(default_factory=list)
    tests: list[TermTest] = field(default_factory=list)
    loo: LeftOut | None = None
    contrasts: list[str] = field(default_factory=list)
    responses: list[Response] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    names: dict[str, list[list[str]]] = field(default_factory=dict)
    model: str = "uniform"
    deaths: str = "cascade"
    life_stages: list[str] = field(default_factory=list)
    scatter: dict[str, list[float]] = field(default_factory=dict)
    smoothing: float = 1.0
    has_even_mortality: bool = False
    dating: tuple[float, float] = (0.0, 0.0)
    averaged: list[Supported] = field(default_factory=list)
    draw_diagnostics: Diagnostics | None = None
