"""From a sheet as the readers give it to the records of each group."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxpop.inference.schemes.base import Scheme
from jaxpop.inference.schemes.end_points import EndPoints
from jaxpop.inference.schemes.means import MeanRecords
from jaxpop.inference.schemes.milestones import MilestoneRecords
from jaxpop.inference.schemes.schedule import Cells
from jaxpop.inference.schemes.stage_counts import CohortCounts, FieldSamples
from jaxpop.observations.cells import Observations, detailed_cells, plain, plain_labels
from jaxpop.observations.layouts.means import Means
from jaxpop.observations.layouts.milestones import Ending, Milestones
from jaxpop.observations.stage_reader import AnyStageSheet
from jaxpop.observations.values.labels import in_celsius

Sheet = Observations | AnyStageSheet


@dataclass(frozen=True, eq=False)
class Records:
    """A whole sheet.

    Attributes:
        groups: The records under each set of conditions, in order.
        vials: The label of each cohort.
        names_vials: Whether a column tells the vials of a group apart.
        life_stages: Their names; none for a single end point.
        layout: As in `LifeStages`, or None for insects with a single end point.
        last_stage: In a table of stages, the one that follows the last life stage.
        classes: The names of the classes, if the sheet gives them.
    """

    groups: list[Scheme]
    vials: list[dict[str, Any]]
    names_vials: bool
    life_stages: tuple[str, ...] = ()
    layout: Literal["milestones", "samples", "cohorts", "means"] | None = None
    last_stage: str | None = None
    classes: tuple[str, ...] = ()


def condition_columns(sheet: Sheet) -> list[str]:
    """The columns that describe the sheet's cohorts."""
    return list(sheet.cohorts.columns if isinstance(sheet, Observations) else sheet.vials[0])


def records_of(sheet: Sheet, columns: tuple[str, ...], temperature: str | None) -> Records:
    """The sheet in groups by some `columns`, with any of temperatures such as `15°C` as numbers."""
    names_vials = bool(sheet.roles.get("cohort"))
    if isinstance(sheet, Observations):
        if temperature:
            degrees = {temperature: in_celsius(sheet.cohorts[temperature])}
            sheet = replace(sheet, cohorts=sheet.cohorts.assign(**degrees))
        return Records(
            _end_points(sheet, columns),
            plain_labels(sheet.cohorts),
            names_vials,
            classes=sheet.classes,
        )

    labels = [dict(label) for label in sheet.labels]
    if temperature:
        given = pd.Series([label[temperature] for label in labels], name=temperature)
        for label, value in zip(labels, in_celsius(given), strict=True):
            label[temperature] = plain(value)
    groups: list[Any]
    if isinstance(sheet, Means):
        count = max(len(sheet.phases), 1)
        groups = [MeanRecords(x, rows, count) for x, rows in zip(labels, sheet.rows, strict=True)]
        return Records(groups, list(sheet.vials), names_vials, sheet.phases, "means")
    if isinstance(sheet, Milestones):
        is_mortal = sheet.records_deaths or any((x.ending > Ending.DIED).any() for x in sheet.lives)
        common = sheet.interval, sheet.records_deaths, is_mortal
        pairs = zip(labels, sheet.lives, strict=True)
        groups = [MilestoneRecords(label, lives, *common) for label, lives in pairs]
        records = Records(
            groups, list(sheet.vials), names_vials, sheet.phases, "milestones", None, sheet.classes
        )
    else:
        groups = list(map(CohortCounts if sheet.is_cohort else FieldSamples, labels, sheet.samples))
        layout: Any = "cohorts" if sheet.is_cohort else "samples"
        records = Records(
            groups, list(sheet.vials), names_vials, sheet.phases, layout, sheet.last_stage
        )
    if len(sheet.phases) == 1 and records.layout != "samples":
        # One life stage is one end point, whose likelihood is exact and the cheaper.
        return replace(records, groups=[group.end_points() for group in groups])
    return records


def _end_points(observations: Observations, columns: tuple[str, ...]) -> list[Scheme]:
    listed, frame = observations.groups(columns), detailed_cells(observations)
    owner = np.empty(len(observations.cohorts), int)
    for index, (_, cohorts) in enumerate(listed):
        owner[cohorts] = index
    group = owner[frame["cohort"].to_numpy()]
    order = np.argsort(group, kind="stable")
    cuts = group[order].searchsorted(np.arange(1, len(listed)))
    names = ("outcome", "lo", "hi", "count", "until", "class", "cohort")
    parts = [np.split(frame[name].to_numpy()[order], cuts) for name in names]
    common = observations.deaths != "unlisted", observations.interval
    return [
        EndPoints(dict(label), Cells._make(cells), *common)
        for (label, _), *cells in zip(listed, *parts, strict=True)
    ]
