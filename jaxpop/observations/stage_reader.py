"""Reading a sheet of several life stages, or a table of means, in the layout that was named."""

from collections.abc import Mapping
from typing import Any

from jaxpop.observations.cells import Observations
from jaxpop.observations.files.loading import read_table
from jaxpop.observations.layouts.durations import read_columns_of_durations, read_rows_of_durations
from jaxpop.observations.layouts.means import Means, read_means
from jaxpop.observations.layouts.milestones import Milestones, read_milestones
from jaxpop.observations.layouts.plain_names import given_names
from jaxpop.observations.layouts.stage_counts import StageCounts, read_stage_counts
from jaxpop.observations.layouts.stage_histories import read_stage_grid, read_stage_histories
from jaxpop.observations.layouts.wide import check_columns
from jaxpop.observations.roles import naming_keywords
from jaxpop.observations.stage_roles import STAGE_KEYWORDS, StageRoles
from jaxpop.observations.table import Table, issue_warnings
from jaxpop.support.errors import InputError

AnyStageSheet = Milestones | StageCounts | Means


def read_life_stages(source: Any, keywords: Mapping[str, Any]) -> AnyStageSheet:
    """Read a file or a data frame in the layout that the keywords name."""
    if isinstance(source, Observations):
        raise InputError(
            "Observations hold one end point, not life stages or means. Give the file or the frame."
        )
    with naming_keywords(*STAGE_KEYWORDS):
        roles = StageRoles.from_keywords(keywords)
        sheet = derive_stages(read_table(source, roles, given_names(roles)), roles)
    issue_warnings(sheet.warnings)
    return sheet


def derive_stages(table: Table, roles: StageRoles) -> AnyStageSheet:
    """Read a table in the layout that its roles name."""
    if roles.mean or roles.sd or roles.se or roles.n:
        return read_means(table, roles)
    if roles.milestone:
        return read_milestones(table, roles)
    if roles.duration:
        read = read_rows_of_durations if roles.stage_column else read_columns_of_durations
        return read(table, roles)
    if roles.stage_column and roles.individual:
        return read_stage_histories(table, roles)
    if roles.stage_counts or roles.stage_column:
        return read_stage_counts(table, roles)
    if roles.stage_order and (roles.wide or len(check_columns(table, roles)) > 1):
        return read_stage_grid(table, roles)
    raise InputError(
        "Name the life stages: --milestone PHASE=COL for each insect's dates, --duration STAGE=COL "
        "for its time in each, or --stage-counts or --stage-column for a table of stages."
    )
