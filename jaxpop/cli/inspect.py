"""`jaxpop inspect`"""

import json
import os
import shlex
import subprocess
from pathlib import Path
from typing import Annotated, Any

from jaxpop.cli import printing
from jaxpop.cli.options import AsJson, Sheet, given, option, reader_options
from jaxpop.observations.roles import flag
from jaxpop.observations.stage_roles import StageRoles

_CONDITIONS = "Conditions"


@reader_options(StageRoles)
def inspect(
    file: Sheet,
    *,
    temperature: Annotated[
        str | None, option(_CONDITIONS, "COL", "Constant temperatures in °C.")
    ] = None,
    swing: Annotated[
        str | None, option(_CONDITIONS, "COL", "They cycle daily, this far either side.")
    ] = None,
    weather: Annotated[
        Path | None, option(_CONDITIONS, "FILE", "Changing temperatures; it is read and shown too.")
    ] = None,
    weather_option: Annotated[
        list[str] | None, option(_CONDITIONS, "NAME=VALUE", "How to read that file, as for fit.")
    ] = None,
    site: Annotated[
        str | None, option(_CONDITIONS, "COL", "At which of the weather's sites each cohort was.")
    ] = None,
    as_json: AsJson = False,
    **roles: Any,
) -> None:
    """Show how a lab sheet is read, and the command that fits it.

    It takes the options of `jaxpop fit` that describe the sheet, works out those that you leave
    out, and fits nothing. If the sheet can be read in several ways, it shows the likely ones.
    """
    from jaxpop.observations.guessing.inspection import inspect_sheet
    from jaxpop.report.inspection import inspection_text, next_step
    from jaxpop.workflow.weather import as_record, weather_from_options

    record = as_record(weather_from_options(weather, weather_option or [])) if weather else None
    keywords = given(roles | {"start_dates": record is not None})
    found = inspect_sheet(file, temperature=temperature, swing=swing, site=site, **keywords)
    if record is not None:
        found["reading"] = [*found["reading"], *record.reading]
    passed_on: list[tuple[str, Any]] = [
        ("temperature", temperature),
        ("swing", swing),
        ("site", site),
    ]
    passed_on += [("weather", weather), *(("weather_option", x) for x in weather_option or [])]
    rest = [word for name, own in passed_on if own is not None for word in (flag(name), str(own))]

    def command(arguments: list[str]) -> str:
        path = f".{os.sep}{file}" if str(file).startswith("-") else str(file)
        return _typed(["jaxpop", "fit", path, *arguments, *rest, "--out", f"{file.stem}-fit"])

    for candidate in found["candidates"]:
        candidate["command"] = command(candidate["arguments"])
    found["command"] = None if found["arguments"] is None else command(found["arguments"])
    if as_json:
        print(json.dumps(found, indent=1, allow_nan=False))
        return
    print(inspection_text(found, printing.width()), end="\n\n")
    printing.say(next_step(found, printing.width()))


def _typed(words: list[str]) -> str:
    """Quoted for the shell that the user probably has."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
