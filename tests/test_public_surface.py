"""Released names, arguments and flags stay for good. `public_surface.txt` lists them."""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import typer

import jaxpop as jp
from jaxpop.cli.app import app
from jaxpop.inference import results

CONSTRUCTED = (
    "Cascade", "EmergenceTime", "Event", "Intervention", "Process", "Observed", "Solver",
    "Gillespie", "Leap", "Langevin",
)  # fmt: skip
RESULTS = ("GroupFit", "Estimate", "Phase", "Check", "JointModel", "FittedCascade")
PINNED = Path(__file__).with_name("public_surface.txt")


def described(name, value):
    """A line for the name, and for each argument or member, so that additions remove no line."""
    yield name
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from described(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value):
        if issubclass(value, BaseException):
            return
        if value.__name__.endswith(CONSTRUCTED):
            yield from described(name, value.__init__)
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        own = (base for base in value.__mro__ if base.__module__.startswith("jaxpop"))
        members = {field.name for field in fields}.union(*map(vars, own))
        for member in sorted(each for each in members if not each.startswith("_")):
            yield from described(f"{name}.{member}", inspect.getattr_static(value, member, None))
    elif inspect.isfunction(inspect.unwrap(value) if callable(value) else value):
        for place, each in enumerate(inspect.signature(value).parameters.values()):
            is_placed = each.kind == each.POSITIONAL_OR_KEYWORD
            if each.name != "self":
                yield f"{name}({f'{place}: ' * is_placed}{each.name})"


def surface():
    yield from described("jaxpop", jp)
    for name in RESULTS:
        yield from described(name, getattr(results, name))
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            yield from (f"jaxpop {name} {spelling}" for spelling in option.opts)


def test_nothing_public_is_lost_or_added_unawares():
    pinned, present = set(PINNED.read_text("utf-8").splitlines()), set(surface())
    assert sorted(pinned - present) == [], "These are released, and must keep working."
    assert sorted(present - pinned) == [], f"Make these private, or add them to {PINNED.name}."


def test_the_manual_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8").splitlines()
    assert [name for name in jp.__all__ if f"::: jaxpop.{name}" not in page] == []


def test_importing_changes_no_setting_and_starts_no_device():
    program = (
        "import jax, warnings; before = dict(jax.config.values); import jaxpop; "
        "[getattr(jaxpop, name) for name in jaxpop.__all__]; "
        "assert {name: jax.config.values[name] for name in before} == before; "
        # JAX refuses this once it has started its devices.
        "jax.config.update('jax_num_cpu_devices', 3)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
