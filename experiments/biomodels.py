"""Published SBML against libroadrunner: python experiments/biomodels.py [FOLDER].

It needs the extras `sbml` and `benchmarks`, and prints docs/results/biomodels.md. One line for each
model goes to stderr.
"""

import itertools
import re
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np
import roadrunner
from scipy.integrate import solve_ivp

import jaxpop as jp

jax.config.update("jax_enable_x64", True)
roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
FOLDER = Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parents[2] / "shared/data/biomodels")
TIMES = np.linspace(0, 100, 101)  # in each model's own unit
LARGEST_START = 1e15  # individuals, so that rounding the start hardly moves it
TARGET = 1e-6
RTOL, ATOL = 1e-11, 1e-14  # of both integrators; the second is a share of each species' scale
FLOOR = 1e-9  # of the largest amount: the least scale that a species is given
MOST_CALLS = 300_000
CAUSES = {
    "Rate rules": "Rate rules are not",
    "An event that sets a parameter by the state": "sets the parameter",
    "An event with a delay after a condition on the state": "has a delay",
    "No reactions": "at least one species and one event",
    "Fractional stoichiometry": "has stoichiometry",
    "Negative starting amount": "no population can have",
    "Reversible law that cannot be split": "is reversible, and its law",
}


def read(file):
    """The model with `LARGEST_START` individuals of its commonest species, and its system size."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.JaxpopWarning)
        for size in 10.0 ** np.arange(36, -36, -6):
            try:
                largest = max(jp.read_sbml(file, individuals_per_unit=size)[1].values())
                break
            except jp.InputError as error:
                if "over 9e15 individuals" not in str(error):
                    raise
        size = size * LARGEST_START / largest if largest else LARGEST_START
        return *jp.read_sbml(file, individuals_per_unit=size), size


def published(file, species, rtol, atol):
    """libroadrunner's amounts [time, species], from the file as it is."""
    runner = roadrunner.RoadRunner(str(file))
    runner.integrator.relative_tolerance = rtol
    runner.integrator.absolute_tolerance = atol
    runner.integrator.maximum_num_steps = 1_000_000
    return np.array(runner.simulate(times=list(TIMES), selections=list(species)))


def limit(process, start, params, size, scale):
    """The amounts that follow the process's drift, and whether a rate is negative on the way."""
    if process.interventions:
        solver = jp.Solver(stiff=True, rtol=RTOL, atol=ATOL * size * scale.min())
        try:
            path = jp.limits.deterministic_path(process, start, TIMES, params=params, solver=solver)
        except jp.InputError as error:
            raise RuntimeError(error) from None
        return np.asarray(path.mean) / size, not path.ok
    incidence, calls = process.incidence, itertools.count()
    rates = jax.jit(lambda t, amounts: process.rates(amounts * size, params, t) / size)
    slopes = jax.jit(jax.jacfwd(rates, 1))

    def drift(t, amounts):
        if next(calls) > MOST_CALLS:
            raise RuntimeError(f"SciPy was at t = {t:.3g} after {MOST_CALLS:,} evaluations")
        return np.asarray(rates(t, amounts)) @ incidence

    def jacobian(t, amounts):  # only steers the implicit steps, so an infinite slope can be 0
        return incidence.T @ np.nan_to_num(np.asarray(slopes(t, amounts)), posinf=0, neginf=0)

    first = np.array([start[name] for name in process.species]) / size
    options = {"rtol": RTOL, "atol": ATOL * scale, "jac": jacobian}
    path = solve_ivp(drift, TIMES[[0, -1]], first, "LSODA", TIMES, **options)
    if not path.success:
        raise RuntimeError(f"SciPy failed: {path.message}")
    along = np.array([rates(t, np.maximum(y, 0)) for t, y in zip(TIMES, path.y.T, strict=True)])
    return path.y.T, bool((along < -TARGET * np.abs(along).max(axis=0)).any())


def compare(file, process, start, params, size):
    """The largest error as a share of its species' scale, any remark, and if a rate is negative."""
    scale = np.abs(published(file, process.species, 1e-8, ATOL)).max(axis=0)
    scale = np.maximum(scale, FLOOR * scale.max()) if scale.any() else scale + 1
    atol = ATOL * min(scale.min(), 1)
    expected = published(file, process.species, RTOL, atol)
    amounts, is_negative = limit(process, start, params, size, scale)
    errors = np.max(np.abs(amounts - expected) / scale, axis=1)
    if errors.max() <= TARGET:
        return errors.max(), "", is_negative
    again = published(file, process.species, RTOL / 10, atol / 10)
    remark = (
        f"They part at t = {TIMES[np.argmin(errors <= TARGET)]:g} and differ by up to "
        f"{errors.max():.1e}. libroadrunner differs from itself by "
        f"{np.max(np.abs(again - expected) / scale):.1e} at a tenth of the tolerance"
    )
    return errors.max(), remark, is_negative


def main():
    files = sorted(FOLDER.glob("*.xml"))
    refused, errors, misses, split, negative = defaultdict(list), {}, {}, [], []
    for file in files:
        name = re.sub(r"^BIOMD0*", "", file.stem)
        try:
            model = read(file)
        except jp.InputError as error:
            message = str(error).removeprefix(f"{file}: ")
            causes = (cause for cause, words in CAUSES.items() if words in message)
            refused[next(causes, message)].append(name)
            continue
        if any(event.endswith(".reverse") for event in model[0].event_names):
            split.append(name)
        try:
            errors[name], remark, is_negative = compare(file, *model)
        except RuntimeError as error:
            errors[name], remark, is_negative = np.nan, str(error).splitlines()[0], False
        if remark:
            misses[name] = remark
        if is_negative:
            negative.append(name)
        print(name, f"{errors[name]:.1e}", remark, file=sys.stderr, flush=True)
        jax.clear_caches()

    close = [error for name, error in errors.items() if name not in misses]
    print("| Outcome | Models | BioModels numbers |\n| --- | --- | --- |")
    print(f"| **Open** | {len(errors)} of {len(files)} ({len(errors) / len(files):.0%}) | |")
    spread = f"median {np.median(close):.0e}, largest {max(close):.0e}"
    print(f"| Within {TARGET:.0e} of libroadrunner ({spread}) | {len(close)} | |")
    print(f"| Not within it | {len(misses)} | {', '.join(misses)} |")
    print(f"| With a reversible law split | {len(split)} | |")
    print(f"| With a rate that turns negative | {len(negative)} | {', '.join(negative)} |")
    print(f"| **Refused**, by first cause | {len(files) - len(errors)} | |")
    for cause, names in sorted(refused.items(), key=lambda item: -len(item[1])):
        print(f"| {cause} | {len(names)} | {', '.join(names)} |")
    print(f"\nMeasured against libroadrunner {roadrunner.__version__}.\n")
    for name, remark in misses.items():
        print(f"- Model {name}: {remark}.")


if __name__ == "__main__":
    main()
