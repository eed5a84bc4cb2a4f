"""The cells of each group, and what they can tell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.inference.results import Label
from jaxpop.observations.cells import Observations, Outcome


@dataclass(frozen=True, eq=False)
class Group:
    """One group's cells, with its cohorts pooled.

    Attributes:
        tells_survival: False where only those that emerged are listed.
        until: The end of observation, or inf.
        interval: The time between checks of individuals, or None.
    """

    label: dict[str, Label]
    outcome: Int[np.ndarray, " cell"]
    lo: Float[np.ndarray, " cell"]
    hi: Float[np.ndarray, " cell"]
    count: Int[np.ndarray, " cell"]
    tells_survival: bool = True
    until: float = np.inf
    interval: float | None = None

    @cached_property
    def counts(self) -> dict[str, int]:
        """The number of insects with each outcome."""
        totals = np.bincount(self.outcome, self.count, len(Outcome))
        return {kind.name.lower(): int(total) for kind, total in zip(Outcome, totals, strict=True)}

    @cached_property
    def size(self) -> int:
        """The number of insects."""
        return int(self.count.sum())

    @property
    def listed_until(self) -> float | None:
        """The age by which an insect had to emerge to be listed, if there was one."""
        return None if self.tells_survival or np.isinf(self.until) else self.until

    @cached_property
    def is_dated_death(self) -> Bool[np.ndarray, " cell"]:
        """Which cells hold deaths of a known age."""
        return (self.outcome == Outcome.DIED) & ((self.lo > 0) | (self.hi < self.until))

    @cached_property
    def places_deaths(self) -> bool:
        """Whether any death is dated, which alone can tell the order of the stages."""
        return bool(self.count[self.is_dated_death].any())

    @cached_property
    def rough_moments(self) -> tuple[float, float]:
        """A first guess at the mean time, and at E, from the middles of the intervals."""
        emerged = self.outcome == Outcome.EMERGED
        lo, hi, count = self.lo[emerged], self.hi[emerged], self.count[emerged]
        middle, share = (lo + hi) / 2, count / count.sum()
        mean = float(share @ middle)
        spread, blur = share @ (middle - mean) ** 2, share @ (hi - lo) ** 2 / 12
        variance = max(spread - blur, blur / 2, mean**2 / 2000)
        return mean, max(float(mean**2 / variance), 1.3)

    @property
    def time_scale(self) -> float:
        """The unit in which this group is fitted, so that the file's own unit cannot matter."""
        return self.rough_moments[0]


def split_groups(observations: Observations) -> list[Group]:
    """A `Group` for each distinct set of values in the `by` columns."""
    listed = observations.groups()
    owner = np.empty(len(observations.cohorts), int)
    for index, (_, cohorts) in enumerate(listed):
        owner[cohorts] = index
    cells = observations.cells
    cells = cells.assign(group=owner[cells["cohort"].to_numpy()])
    pooled = cells.groupby(["group", "outcome", "lo", "hi"], as_index=False)["count"].sum()
    cuts = pooled["group"].to_numpy().searchsorted(np.arange(1, len(listed)))
    kinds = {"outcome": int, "lo": float, "hi": float, "count": int}
    columns = [np.split(pooled[name].to_numpy(kind), cuts) for name, kind in kinds.items()]
    return [
        Group(
            dict(label),
            outcome,
            lo,
            hi,
            count,
            tells_survival=observations.deaths != "unlisted",
            until=np.inf if observations.until is None else observations.until,
            interval=observations.interval,
        )
        for (label, _), outcome, lo, hi, count in zip(listed, *columns, strict=True)
    ]
