"""Options that several commands share, and help in sections."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperCommand

from jaxpop.observations.roles import TableOptions, flag
from jaxpop.observations.stage_roles import MEANS_KEYWORDS, MOVE_KEYWORDS, STAGE_KEYWORDS

Command = TypeVar("Command", bound=Callable[..., None])

OUTPUT = "Output"
_ROLES = "What the columns mean"
JOINT = "One model for all conditions"
_SECTIONS = dict.fromkeys(STAGE_KEYWORDS, "Several life stages")
_SECTIONS |= dict.fromkeys(MEANS_KEYWORDS, "A table of means") | dict.fromkeys(MOVE_KEYWORDS, JOINT)
_TABLE = "Which rows, and how the file is written"
_SET_BY_COMMANDS = ("conditions", "start_dates")

Sheet = Annotated[
    Path, typer.Argument(metavar="FILE", help="The lab sheet: CSV, TSV, xlsx, xls or ods.")
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Folder for the result's files.", rich_help_panel=OUTPUT),
]
Overwrite = Annotated[
    bool,
    typer.Option("--overwrite", help="Replace an earlier result there.", rich_help_panel=OUTPUT),
]
AsJson = Annotated[
    bool, typer.Option("--json", help="Print JSON and nothing else.", rich_help_panel=OUTPUT)
]


def option(section: str, metavar: str, text: str) -> Any:
    """An option that takes a value, listed under a heading of the help."""
    return typer.Option(metavar=metavar, help=text, rich_help_panel=section)


def reader_options(options: type[TableOptions]) -> Callable[[Command], Command]:
    """Give a command an option for each field of a reader's options, in place of its `**roles`."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        fields = [each for each in dataclasses.fields(options) if each.name not in _SET_BY_COMMANDS]
        parameters = [*own, *map(_parameter, fields)]
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def given(roles: Mapping[str, Any]) -> dict[str, Any]:
    """The reader's options that the user typed."""
    return {name: value for name, value in roles.items() if value not in (None, False, [])}


def _parameter(field: dataclasses.Field) -> inspect.Parameter:
    """Values stay text here, because the reader checks them and words its own refusals."""
    kind: Any = str | None
    if field.default is False:
        kind = bool
    elif field.default == ():
        kind = list[str] | None
    is_general = field.name in {each.name for each in dataclasses.fields(TableOptions)}
    section = _SECTIONS.get(field.name, _ROLES)
    declaration = typer.Option(
        flag(field.name),
        metavar=field.metadata["metavar"] or None,
        help=field.metadata["help"] + (" Can be repeated." if field.default == () else ""),
        rich_help_panel=_TABLE if is_general else section,
    )
    return inspect.Parameter(
        field.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if kind is bool else None,
        annotation=Annotated[kind, declaration],
    )


class SectionedCommand(TyperCommand):
    """Plain help, with the options under the headings that only Typer's slower help shows."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], _ROLES: []}
        for parameter in self.get_params(ctx):
            usual = "Arguments" if parameter.param_type_name == "argument" else "Other"
            if record := parameter.get_help_record(ctx):
                title = getattr(parameter, "rich_help_panel", None) or usual
                sections.setdefault(title, []).append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)
