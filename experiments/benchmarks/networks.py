"""The reaction networks of the simulation benchmarks, in a form that every simulator can read."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxpop as jp


class Network(NamedTuple):
    """Mass-action reactions as (reactants, products, constant); no reactant comes twice."""

    reactions: list[tuple[list[str], list[str], float]]
    start: dict[str, int]
    end: float

    @property
    def species(self):
        named = (name for taken, given, _ in self.reactions for name in taken + given)
        return list(dict.fromkeys(named))

    @property
    def times(self):
        return np.linspace(0, self.end, 11)

    def process(self):
        events = [
            jp.mass_action(f"r{i}", dict.fromkeys(taken, 1), {s: given.count(s) for s in given}, c)
            for i, (taken, given, c) in enumerate(self.reactions)
        ]
        return jp.Process(self.species, events)

    def with_rebop(self, sparse):
        """A function that runs n paths in rebop's core and gives the last species at the end."""
        import rebop

        model = rebop.Gillespie()
        for taken, given, constant in self.reactions:
            model.add_reaction(constant, taken, given)
        model.gillespie.set_init(self.start)
        last, options = self.species[-1], {"params": {}, "sparse": sparse, "var_names": None}
        return lambda n: np.array(
            [model.gillespie.run(self.end, 10, seed=i, **options)[1][last][-1] for i in range(n)]
        )


def measles(population=1e5):
    """Aparicio, Natiello & Solari (2010), Table 1, for two years."""
    _, start, p = jp.catalogue.measles(population=population)
    reactions = [
        ([], ["S"], p["mu"] * population),
        ([], ["I"], p["epsilon"] * p["mu"] * population),
        (["S", "I"], ["I", "I"], p["beta"] / population),
        (["S"], [], p["mu"]),
        (["I"], [], p["mu"]),
        (["I"], [], p["gamma"]),
    ]
    return Network(reactions, start, 2.0)


def vilar():
    """The oscillator of Vilar, Kueh, Barkai & Leibler (2002), for one cycle."""
    reactions = [
        (["Da", "A"], ["Dpa"], 1.0),
        (["Dr", "A"], ["Dpr"], 1.0),
        (["Dpa"], ["Da", "A"], 50.0),
        (["Dpr"], ["Dr", "A"], 100.0),
        (["Da"], ["Da", "Ma"], 50.0),
        (["Dr"], ["Dr", "Mr"], 0.01),
        (["Dpa"], ["Dpa", "Ma"], 500.0),
        (["Dpr"], ["Dpr", "Mr"], 50.0),
        (["Ma"], ["Ma", "A"], 50.0),
        (["Mr"], ["Mr", "R"], 5.0),
        (["A", "R"], ["C"], 2.0),
        (["C"], ["R"], 1.0),
        (["Ma"], [], 10.0),
        (["Mr"], [], 0.5),
        (["A"], [], 1.0),
        (["R"], [], 0.2),
    ]
    return Network(reactions, {"Da": 1, "Dr": 1}, 25.0)


def cascade(stages=50):
    """100 insects that take 20 days on average, followed for 30."""
    reactions = []
    for j in range(stages):
        reactions += [([f"X{j}"], [], 0.01), ([f"X{j}"], [f"X{j + 1}"], stages / 20)]
    return Network(reactions, {"X0": 100}, 30.0)


def ring(patches=200):
    """SIR in a ring of patches of 1,000, each infecting itself and the next, for a week."""
    reactions, start = [], {}
    for j in range(patches):
        s, i, before = f"S{j}", f"I{j}", f"I{(j - 1) % patches}"
        reactions += [([s, i], [i, i], 4e-4), ([s, before], [i, before], 1e-4), ([i], [], 0.2)]
        start |= {s: 990, i: 10}
    return Network(reactions, start, 7.0)


def insects(is_outdoors):
    """Eggs, larvae, pupae and adults for 120 days, with a Brière curve for each of the young."""
    days = np.arange(121.0)
    record = 20 + 4 * np.sin(np.pi * days / 120) + np.random.default_rng(0).normal(0, 2, 121)

    def temperature(t):
        return jnp.interp(t, days, record) + 5 * jnp.sin(2 * np.pi * t) if is_outdoors else 22.5

    def develops(stage, onward, a, t_min):
        def rate(x, p, t):
            return jp.thermal.briere(temperature(t), p[a], t_min, 35.0) * x[stage]

        return jp.Event(f"{stage} develop", {stage: -1, onward: 1}, rate)

    def lay(x, p, t):
        return jp.thermal.briere(temperature(t), p["laying"], 12.0, 34.0) * x["adults"]

    events = [
        develops("eggs", "larvae", "egg", 10.0),
        develops("larvae", "pupae", "larva", 9.0),
        develops("pupae", "adults", "pupa", 11.0),
        jp.Event("laying", {"eggs": 1}, lay),
        jp.Event("crowding", {"larvae": -1}, lambda x, p, t: x["larvae"] ** 2 / p["room"]),
        jp.mass_action("death", {"adults": 1}, {}, 0.1),
    ]
    params = {"egg": 3e-4, "larva": 1e-4, "pupa": 3e-4, "laying": 6e-4, "room": 1000.0}
    return jp.Process(["eggs", "larvae", "pupae", "adults"], events), {"adults": 100}, params
