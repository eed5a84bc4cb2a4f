"""The list of commands, and how a run ends."""

from collections.abc import Sequence
from typing import Annotated

import typer

from jaxpop import __version__
from jaxpop.cli import demo, fit, inspect, interrupts, predict, simulate
from jaxpop.cli.options import SectionedCommand
from jaxpop.cli.printing import own_warnings, tell
from jaxpop.support.errors import InputError

BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # plain help appears at once, and users' text is never markup
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (demo.demo, inspect.inspect, fit.fit, predict.predict, simulate.simulate):
    app.command(cls=SectionedCommand)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxpop {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit development times and survival from a lab sheet, and simulate population processes.

    Start with `jaxpop demo`, then `jaxpop inspect YOUR_FILE`.
    """


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    status = 0
    with own_warnings() as messages:
        try:
            app(args=arguments, prog_name="jaxpop", obj=messages)
        except SystemExit as ending:
            status = int(ending.code or 0)
        except InputError as error:
            tell(f"Error: {error.for_command()}")
            return BAD_INPUT
    for message in dict.fromkeys(messages):
        tell(f"Warning: {message}")
    if status == interrupts.INTERRUPTED:
        tell(interrupts.MESSAGE)
    return status
