import os
import subprocess
import sys

import pytest

import jaxpop as jp
from jaxpop.cli import interrupts, startup
from jaxpop.workflow.example import example_file

LISTS_MODULES = """
import atexit, sys
from jaxpop.cli import main
atexit.register(lambda: print(*{"jax", "pandas", "matplotlib"} & set(sys.modules), file=sys.stderr))
main()
"""
COMPILES = """
from jaxpop.cli.printing import own_warnings
from jaxpop.cli.startup import prepare_process
prepare_process()
import jax
with own_warnings():
    print(jax.jit(lambda x: x + 1)(1))
"""
NOISY = """
import logging, warnings
import numpy as np
from jaxpop.cli import main
from jaxpop.workflow import fitting

def noisy(*_, **__):
    warnings.warn("from a dependency", FutureWarning)
    logging.getLogger("matplotlib").warning("from a dependency")
    np.log(0)
    raise SystemExit(5)

fitting.fit = noisy
main()
"""


def python(script, *arguments, cache):
    environment = {name: value for name, value in os.environ.items() if "JAX" not in name}
    environment |= {"XDG_CACHE_HOME": str(cache), "HOME": str(cache), "PYTHONWARNINGS": ""}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("arguments", "printed", "loaded"),
    [
        (["--version"], f"jaxpop {jp.__version__}", ""),
        (["fit", "--help"], "What the columns mean", ""),
        (["inspect", example_file()], "jaxpop fit", "pandas"),
    ],
)
def test_quick_commands_load_no_jax(tmp_path, arguments, printed, loaded):
    run = python(LISTS_MODULES, *arguments, cache=tmp_path)
    assert (run.returncode, run.stderr.strip()) == (0, loaded)
    assert printed in run.stdout


def test_no_warning_or_log_of_a_dependency_reaches_the_user(tmp_path):
    run = python(NOISY, "fit", "sheet.csv", cache=tmp_path)
    assert (run.returncode, run.stderr) == (5, "")


@pytest.mark.skipif(os.name == "nt", reason="Windows takes the cache folder from its registry")
def test_the_cache_is_filled_and_a_half_written_entry_is_dropped_quietly(tmp_path):
    assert python(COMPILES, cache=tmp_path).stdout == "2\n"
    (entry,) = tmp_path.rglob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:40])
    again = python(COMPILES, cache=tmp_path)
    assert (again.stdout, again.stderr) == ("2\n", "")
    assert not entry.exists() or entry.stat().st_size > 40


def test_an_unwritable_cache_is_done_without(tmp_path):
    (tmp_path / "file").write_text("")
    assert startup.usable_cache(tmp_path / "file" / "cache") is None


def test_the_cache_loses_its_oldest_entries_and_nothing_else(tmp_path):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "other"]):
        (tmp_path / name).write_bytes(b"x" * 10)
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    startup.usable_cache(tmp_path, most_bytes=25)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "other"}


INTERRUPTED = """
import gc, signal, sys, time
from jaxpop.cli import app, interrupts, main

def press(*_):
    signal.raise_signal(signal.SIGINT)

def in_a_callback():
    gc.callbacks.append(press)
    gc.collect()

def caught():
    try:
        press()
    except BaseException:
        pass

def kept():
    try:
        press()
    except BaseException as error:
        sys.kept = error
    time.sleep(20)

def renamed():
    try:
        press()
    except BaseException as error:
        raise ImportError from error

def run():
    globals()[sys.argv[1]]()
    print("replaced the result", flush=True)

app.run, interrupts._GRACE = run, 0.2
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""


@pytest.mark.parametrize("where", ["press", "in_a_callback", "caught", "kept", "renamed"])
def test_ctrl_c_is_never_lost(tmp_path, where):
    run = python(INTERRUPTED, where, cache=tmp_path)
    assert (run.returncode, run.stdout, run.stderr) == (130, "", interrupts.MESSAGE + "\n")


def test_the_command_passes_a_cap_on_threads_to_its_libraries(tmp_path):
    program = (
        "import os; os.environ |= {'JAXPOP_THREADS': '3', 'OMP_NUM_THREADS': '1'}; "
        "os.environ.pop('PJRT_NPROC', None); "
        "from jaxpop.cli.startup import prepare_process; prepare_process(); "
        "print(os.environ['PJRT_NPROC'], os.environ['OMP_NUM_THREADS'])"
    )
    assert python(program, cache=tmp_path).stdout.split() == ["3", "1"]
