"""The whole `jaxpop fit` command: python experiments/benchmarks/command.py [DATA]

DATA is the folder of outside data, ../shared/data by default.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from timing import print_table

ROOT = Path(__file__).resolve().parents[2]
INSECTS = 1_000_000
UNIFORM_FIT = ["-m", "jaxpop", "fit", "--by", "temperature", "--model", "uniform"]


def measure(arguments, cache, repeats=1):
    """Wall and CPU seconds and peak megabytes of the quickest of some runs of a new Python."""
    runs = []
    for _ in range(repeats):
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
        started = time.perf_counter()
        command = [sys.executable, *map(str, arguments)]
        process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
        if hasattr(os, "wait4"):
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            cpu = usage.ru_utime + usage.ru_stime
            peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        else:
            process.wait()
            cpu = peak = math.nan
        if process.returncode:
            raise SystemExit(f"{command} ended with status {process.returncode}")
        runs.append((time.perf_counter() - started, cpu, peak))
    return min(runs)


def show(runs, against):
    """The first of the named `runs` is the baseline."""
    baseline = next(iter(runs.values()))[0]
    rows = [
        [name, f"{wall:.2f}", f"{cpu:.2f}", f"{peak:.0f}", f"{wall / baseline:.2f}"]
        for name, (wall, cpu, peak) in runs.items()
    ]
    print_table(["run", "seconds", "CPU seconds", "peak MB", f"× {against}"], rows)


def start_up(sheet, scratch):
    cache = scratch / "start-up"
    fit = [*UNIFORM_FIT, "--by", "food", sheet]
    saving = [*fit, "--out", scratch / "result", "--overwrite"]
    default = [word for word in fit if word not in ("--model", "uniform")]
    runs = {
        "`import jax, pandas`": measure(["-c", "import jax, pandas"], cache, 3),
        "`--help`": measure(["-m", "jaxpop", "--help"], cache, 2),
        "`inspect`": measure(["-m", "jaxpop", "inspect", sheet], cache, 2),
        "`fit`, first run (empty cache)": measure(fit, cache),
        "`fit`, second run": measure(fit, cache, 2),
        "`fit --out`, second run": measure(saving, cache),
        "`fit` by default, first run": measure(default, cache),
        "`fit` by default, second run": measure(default, cache, 2),
    }
    show(runs, "the imports")


def write_insects(path, size):
    """Simulated larvae at four temperatures, a third of which die on an unknown day."""
    import numpy as np
    import pandas as pd

    generator = np.random.default_rng(0)
    temperature = generator.choice([20, 24, 28, 32], size)
    day = pd.array(np.ceil(generator.gamma(40, 7 / temperature)), dtype="Int64")
    died = generator.random(size) < 1 / 3
    day[died] = pd.NA
    fate = np.where(died, "died", "emerged")
    pd.DataFrame({"temperature": temperature, "day": day, "fate": fate}).to_csv(path, index=False)


def many_insects(scratch):
    cache, few, many = scratch / "many", scratch / "few.csv", scratch / "many.csv"
    # In another process, because a child's peak memory is never under its parent's.
    with ProcessPoolExecutor(1) as pool:
        list(pool.map(write_insects, (few, many), (1000, INSECTS)))
    fit = UNIFORM_FIT
    plain = f"import jax, pandas; pandas.read_csv({str(many)!r})"
    read = [
        "-c",
        "import jax, jaxpop, sys; jaxpop.read_observations(sys.argv[1], by='temperature')",
    ]
    runs = {
        "import JAX, `read_observations` of 1e6": measure([*read, many], cache),
        "import JAX, `pandas.read_csv` of 1e6": measure(["-c", plain], cache),
        "`fit` of 1e6, first run": measure([*fit, many], cache),
        "`fit` of 1e6, second run": measure([*fit, many], cache, 2),
    }
    measure([*fit, few], cache)
    runs["`fit` of 1e3, second run"] = measure([*fit, few], cache, 2)
    runs["import JAX, `read_observations` of 1e3"] = measure([*read, few], cache)
    show(runs, "reading")
    fitting, reading = (
        runs[name.format("1e6")][1] - runs[name.format("1e3")][1]
        for name in ("`fit` of {}, second run", "import JAX, `read_observations` of {}")
    )
    print(
        f"Going from a thousand insects to a million adds {fitting:.2f} CPU seconds to the command "
        f"and {reading:.2f} to reading alone.\n"
    )


def main():
    data = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT.parent / "shared" / "data"
    sheet = data / "aedes-aegypti-huxley" / "larvae.csv"
    print("## The whole command\n")
    with tempfile.TemporaryDirectory() as folder:
        if sheet.is_file():
            print(
                "Each run is a new process, on the *Aedes aegypti* file of Huxley et al. 2022 "
                "(20 groups) with `--model uniform` unless said, intervals and checks included.\n"
            )
            start_up(sheet, Path(folder))
        else:
            print("The *Aedes aegypti* file was not found, so start-up was not measured.\n")
        print("A million simulated insects in four groups, one to a row, beside reading them.\n")
        many_insects(Path(folder))


if __name__ == "__main__":
    main()
