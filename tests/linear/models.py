"""Linear processes that several test files share, so that they share compiled code too."""

import jax.numpy as jnp
import numpy as np

import jaxpop as jp

BIRTH_DEATH = jp.catalogue.birth_death()[0]

# Immigration in pairs, births, a change of stage and deaths, with one rate that reads two species.
COLONY = jp.Process(
    ["young", "adult"],
    [
        jp.Event("arrival", {"young": 2}, lambda x, p, t: p["arrival"]),
        jp.Event("birth", {"young": 1}, lambda x, p, t: p["birth"] * (x["adult"] + x["young"] / 4)),
        jp.Event("growth", {"young": -1, "adult": 1}, lambda x, p, t: p["growth"] * x["young"]),
        jp.Event("death", {"adult": -1}, lambda x, p, t: p["death"] * x["adult"]),
    ],
)
COLONY_START = {"young": 3, "adult": 1}
COLONY_PARAMS = {"arrival": 0.5, "birth": 0.3, "growth": 1.2, "death": 0.9}

TWO_STAGES = jp.Process(
    ["first", "second"],
    [
        jp.Event("moult", {"first": -1, "second": 1}, lambda x, p, t: p["a"] * t * x["first"]),
        jp.Event("emerge", {"second": -1}, lambda x, p, t: p["b"] * jnp.exp(-t) * x["second"]),
        jp.Event("die", {"first": -1}, lambda x, p, t: (p["c"] + jnp.cos(3 * t)) * x["first"]),
    ],
)
TWO_STAGE_PARAMS = {"a": 1.5, "b": 4.0, "c": 1.0}


def in_disc(seed, *shape):
    """Complex arguments of modulus at most 1."""
    rng = np.random.default_rng(seed)
    return np.sqrt(rng.random(shape)) * np.exp(2j * np.pi * rng.random(shape))


def random_process(seed, species=2, events=3):
    """A process that satisfies Lemma 7, and its coefficients as params["r"]."""
    rng = np.random.default_rng(seed)
    names = [f"s{k}" for k in range(species)]
    made, coefficients = [], rng.uniform(0.2, 2, (events, species))
    for index in range(events):
        change, read = rng.choice([0, 0, 1, 1, 2, 3], species), list(range(species))
        if rng.random() < 0.6:
            read = [rng.integers(species)]
            change[read] = -1

        def rate(x, p, t, index=index, read=read):
            return sum(p["r"][index, k] * x[names[k]] for k in read)

        made.append(jp.Event(f"e{index}", dict(zip(names, change.tolist(), strict=True)), rate))
    return jp.Process(names, made), {"r": coefficients}
