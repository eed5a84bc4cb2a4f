"""The SBML stochastic test suite at 10,000 exact paths: python experiments/dsmts.py [FOLDER]."""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.linalg import expm

import jaxpop as jp

jax.config.update("jax_enable_x64", True)
PATHS = 10_000
FOLDER = Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parents[2] / "shared/data/dsmts")


def births_and_deaths(process, start, params, times):
    """The exact law of case 00003."""
    return jp.linear.law(
        process, start, times, populations={"X": 2047}, params=params
    ).probabilities


def dimers_with_a_reset(process, start, params, times):
    """The exact law of P2 in case 00033, where the 31st dimer sends it back to 0."""
    dimers = np.arange(31)
    up, down = jax.vmap(lambda n: process.rates([100 - 2 * n, n], params))(dimers).T
    generator = np.roll(np.diag(up), 1, axis=1) + np.diag(down[1:], -1) - np.diag(up + down)
    return np.array([expm(generator * t)[0] for t in times])


def spread_of_y(law):
    """sqrt(1 + excess kurtosis / 2) of a law: the suite's Y assumes that this is 1."""
    centred = np.arange(law.shape[1]) - (law @ np.arange(law.shape[1]))[:, None]
    second, fourth = ((law * centred**n).sum(axis=1) for n in (2, 4))
    return np.sqrt((fourth / second**2 - 1) / 2)


def score(file):
    """The suite's Z and Y for every species and time with any spread; the rest must be equal."""
    process, start, params = jp.read_sbml(file)
    table = pd.read_csv(next(file.parent.glob("*results.csv")))
    names = [column.removesuffix("-mean") for column in table.filter(like="-mean")]
    mean, sd = (table[[f"{name}-{part}" for name in names]].to_numpy() for part in ("mean", "sd"))
    times, key = table["time"].to_numpy(float), jax.random.key(int(file.parent.name))
    paths = jp.simulate(process, start, times, params=params, key=key, replicates=PATHS)
    errors = paths.populations[..., [process.species.index(name) for name in names]] - mean
    assert paths.ok.all()
    assert not errors[:, sd == 0].any()
    scaled = errors[:, sd > 0] / sd[sd > 0]
    z, y = np.sqrt(PATHS) * scaled.mean(axis=0), np.sqrt(PATHS / 2) * ((scaled**2).mean(axis=0) - 1)
    if exact := {"00003": births_and_deaths, "00033": dimers_with_a_reset}.get(file.parent.name):
        y /= np.repeat(spread_of_y(exact(process, start, params, times[1:])), len(names))
    return np.abs(z), np.abs(y)


print("| Case | Checks | Largest \\|Z\\| | Z outside ±3 | Largest \\|Y\\| | Y outside ±5 |")
print("| --- " * 6 + "|")
scores = [(file.parent.name, *score(file)) for file in sorted(FOLDER.glob("*/*-sbml-l3v2.xml"))]
scores.append((f"All {len(scores)}", *(np.concatenate([s[i] for s in scores]) for i in (1, 2))))
for name, z, y in scores:
    print(f"| {name} | {z.size} | {z.max():.2f} | {sum(z >= 3)} | {y.max():.2f} | {sum(y >= 5)} |")
