"""How often the 95% intervals of `fit_process` cover the truth, on exactly simulated series."""

import warnings

import jax
import numpy as np

import jaxpop as jp

SERIES = 500
SEEN = 0.6

# Model, times, parameters to fit, and options. Only the last misses some of those it counts.
DESIGNS = {
    "Parasites, N = 500; linear noise": (
        jp.catalogue.parasites(total=500, encounter=0.004),
        np.arange(1, 41) / 4,
        ("waking", "encounter"),
        {},
    ),
    "Parasites, N = 20; master equation": (
        jp.catalogue.parasites(total=20, encounter=0.1),
        np.arange(1, 41) / 4,
        ("waking", "encounter"),
        {"likelihood": "master", "limits": {"active": 20}},
    ),
    "SIS, S and I counted; linear noise": (
        jp.catalogue.sis(susceptible=400, infected=100),
        np.arange(1, 31) / 2,
        ("beta", "recovery", "mortality", "crowding"),
        {},
    ),
    "SIS, 60% of I seen, a tenth of counts missing; linear noise": (
        jp.catalogue.sis(susceptible=900, infected=100),
        np.arange(1, 31) / 2,
        ("beta", "recovery"),
        {"observe": {"I": jp.Observed("I", noise="binomial", detection=SEEN)}},
    ),
}


def study(seed, model, times, fitted, options):
    process, start, params = model
    generator = np.random.default_rng(seed)
    key = jax.random.key(seed)
    paths = jp.simulate(process, start, times, params=params, key=key, replicates=SERIES)
    fits = []
    for path in np.asarray(paths.populations):
        counts = dict(zip(process.species, path.T, strict=True))
        if "observe" in options:
            kept = generator.random(len(times)) > 0.1
            counts = {"I": np.where(kept, generator.binomial(counts["I"], SEEN), np.nan)}
        guess = {name: params[name] * 2 ** generator.uniform(-1, 1) for name in fitted}
        data = {"time": times} | counts
        fits.append(jp.fit_process(process, data, guess, start=start, params=params, **options))
    return fits


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.JaxpopWarning)  # the table counts them
    print("| Design | Converged | Warned | Parameter | Truth | Median estimate | Coverage |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for seed, (title, design) in enumerate(DESIGNS.items()):
        fits = study(seed, *design)
        converged, warned = np.sum([(fit.converged, bool(fit.warnings)) for fit in fits], axis=0)
        heading = f"{title} | {converged} of {SERIES} | {warned}"
        for name in design[2]:
            truth = design[0][2][name]
            value, low, high = np.array([fit.to_frame().loc[name] for fit in fits]).T
            # An end that the data leave open excludes nothing; a failed fit counts as a miss.
            covered = ~(truth < low) & ~(truth > high) & [fit.converged for fit in fits]
            cells = f"`{name}` | {truth:g} | {np.nanmedian(value):#.3g} | {covered.mean():.1%}"
            print(f"| {heading} | {cells} |", flush=True)
            heading = " | | "


if __name__ == "__main__":
    main()
