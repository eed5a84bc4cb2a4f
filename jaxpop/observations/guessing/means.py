"""The reading of a table of means, where its headings leave no choice."""

from collections.abc import Sequence

from jaxpop.observations.files.stray_rows import TOTAL
from jaxpop.observations.guessing.profiles import Profile
from jaxpop.observations.guessing.readings import CLEAR_LEAD, CONVINCING, Reading
from jaxpop.observations.layouts.plain_names import reference
from jaxpop.observations.table import Table, as_text, squeeze
from jaxpop.observations.values.headings import meanings, words
from jaxpop.observations.warnings.summaries import spread_columns

_SPREADS = {"sd": {"sd", "stdev", "deviation"}, "se": {"se", "sem", "stderr", "sterr", "error"}}
_LABELS = {"temperature", "treatment", "origin", "sex"}


def means_reading(table: Table, profiles: Sequence[Profile]) -> Reading | None:
    """That of one column of times, with one spread of a known kind and one column of sizes."""
    times = [p.column for p in profiles if p.is_headed_as_time and not p.says("spread", "measure")]
    pairs = [(time, spread) for time in times for spread in spread_columns(table, time)]
    sizes = [column for column in table.columns if squeeze(column.name) in ("n", "samplesize")]
    if len(pairs) != 1 or len(sizes) != 1:
        return None
    time, spread = pairs[0]
    kinds = [kind for kind, own in _SPREADS.items() if own & set(words(spread.name))]
    others = [p.column for p in profiles if p.column not in (time, spread, sizes[0])]
    stages = [column for column in others if "stage" in meanings(column.name)]
    if len(kinds) != 1 or len(stages) > 1:
        return None
    named = {"mean": time, kinds[0]: spread, "n": sizes[0]}
    roles: dict = {role: reference(table, column) for role, column in named.items()}
    roles["by"] = [reference(table, x) for x in others if meanings(x.name) & _LABELS]
    for column in stages:
        roles["stage_column"] = reference(table, column)
        totals = filter(TOTAL.fullmatch, map(as_text, table.distinct(column)[1]))
        roles["drop"] = [(roles["stage_column"], total) for total in totals]
    return Reading("a table of means", roles, CONVINCING + CLEAR_LEAD)
