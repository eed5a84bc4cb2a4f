"""The SBML stochastic test suite at 10,000 exact paths: python experiments/dsmts.py [FOLDER]."""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxpop as jp

jax.config.update("jax_enable_x64", True)
PATHS = 10_000
FOLDER = Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parents[2] / "shared/data/dsmts")


def spread_of_y(process, start, params, times):
    """sqrt(1 + excess kurtosis / 2) of the exact law: the suite's Y assumes that this is 1."""
    law = jp.linear.law(process, start, times, populations={"X": 2047}, params=params)
    centred = np.arange(2048) - np.asarray(law.mean)
    second, fourth = ((law.probabilities * centred**n).sum(axis=1) for n in (2, 4))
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
    if file.parent.name == "00003":
        y /= spread_of_y(process, start, params, times[1:])
    return np.abs(z), np.abs(y)


print("| Case | Checks | Largest \\|Z\\| | Z outside ±3 | Largest \\|Y\\| | Y outside ±5 |")
print("| --- " * 6 + "|")
scores, refused = [], []
for file in sorted(FOLDER.glob("*/*-sbml-l3v2.xml")):
    try:
        z, y = score(file)
    except jp.InputError as error:
        if "SBML events" not in str(error):
            raise
        refused.append(file.parent.name)
        continue
    scores.append((file.parent.name, z, y))
scores.append((f"All {len(scores)}", *(np.concatenate([s[i] for s in scores]) for i in (1, 2))))
for name, z, y in scores:
    print(f"| {name} | {z.size} | {z.max():.2f} | {sum(z >= 3)} | {y.max():.2f} | {sum(y >= 5)} |")
print(f"\nRefused for their SBML events: {', '.join(refused)}.")
