"""Rerun measurements into docs/results: python -m experiments.run benchmarks|calibration [NAME...]

Each script runs in a process of its own, on whatever device JAX finds.
"""

import os
import platform
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DEVICE = "import jax; d = jax.devices(); print(f'JAX {jax.__version__} on {d[0].device_kind}')"
PEERS_APART = {"gradients": "stochastix", "particle_filter": "pypomp"}
# The manual's worked examples, in experiments/ itself. What one prints is docs/results/NAME.md.
WORKED_EXAMPLES = """
    aedes_aegypti biomodels budworm_life_stages culex_vials dsmts exact_laws fuzz_reader
    incidence_coverage influenza inspect_sheets life_stage_coverage linear_noise linear_orders
    measles_approximations series_coverage sierrensis_life_stages spray_dates stochastic_stability
"""
PICTURES_ONLY = ("demo_picture", "tuning", "tutorial_pictures")


def scripts(kind, names):
    found = sorted((ROOT / "experiments" / kind).glob("*.py"))
    runnable = {path.stem: path for path in found if '"__main__"' in path.read_text("utf-8")}
    if kind == "calibration":
        examples = [*WORKED_EXAMPLES.split(), *PICTURES_ONLY]
        runnable |= {name: ROOT / "experiments" / f"{name}.py" for name in examples}
    if unknown := set(names) - set(runnable):
        sys.exit(f"There is no {', '.join(sorted(unknown))}; choose from {', '.join(runnable)}.")
    return [runnable[name] for name in names or runnable]


def output(*arguments):
    paths = filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONUTF8": "1"}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, encoding="utf-8")
    return done.stdout.rstrip() + "\n" if done.returncode == 0 else None


def main(kind="", *names):
    if kind not in ("benchmarks", "calibration"):
        sys.exit(__doc__)
    folder = ROOT / "docs" / "results" / kind
    folder.mkdir(parents=True, exist_ok=True)
    if kind == "benchmarks" and not names:
        machine = f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}"
        text = f"Measured with {machine} and {output('-c', DEVICE).strip()}.\n"
        (folder / "machine.md").write_text(text, "utf-8")
    failed = []
    for script in scripts(kind, names):
        if (peer := PEERS_APART.get(script.stem)) and not find_spec(peer):
            reason = f"{peer} comes with the extra `peers`, from Python 3.12. Its table is kept."
            print(f"Skipping {script.name}: {reason}", file=sys.stderr, flush=True)
            continue
        print(f"Running {script.name}", file=sys.stderr, flush=True)
        text = output(script)
        if text is None:
            failed.append(script.name)
        elif script.stem not in PICTURES_ONLY:
            print(text, flush=True)
            place = ROOT / "docs" / "results" / script.relative_to(ROOT / "experiments")
            place.with_suffix(".md").write_text(text, "utf-8")
    if failed:
        sys.exit(f"{', '.join(failed)} failed, and their earlier results were kept.")


if __name__ == "__main__":
    main(*sys.argv[1:])
