"""The paper's closed form (eq. 71) in mpmath, where its cancellation does no harm."""

import mpmath as mp


def _stage(rates, mortality, stage, kernel):
    exits = [mp.mpf(r) + mp.mpf(q) for r, q in zip(rates, mortality, strict=True)][: stage + 1]
    terms = (
        kernel(own) / mp.fprod(other - own for k, other in enumerate(exits) if k != m)
        for m, own in enumerate(exits)
    )
    return mp.fprod(map(mp.mpf, rates[:stage])) * mp.fsum(terms)


def occupancy(rates, mortality, stage, t):
    return _stage(rates, mortality, stage, lambda exit_: mp.exp(-exit_ * t))


def time_in_stage(rates, mortality, stage, lo, hi):
    def kernel(exit_):
        return (mp.exp(-exit_ * lo) - mp.exp(-exit_ * hi)) / exit_

    return _stage(rates, mortality, stage, kernel)


def log_laws(rates, mortality, lo, hi, digits=200):
    """Density at lo, emergence and death in (lo, hi], and developing at lo. Exits must differ."""
    with mp.workdps(digits):
        stages = range(len(rates))
        present = [occupancy(rates, mortality, j, lo) for j in stages]
        spent = [time_in_stage(rates, mortality, j, lo, hi) for j in stages]
        laws = (
            rates[-1] * present[-1],
            rates[-1] * spent[-1],
            mp.fdot(mortality, spent),
            mp.fsum(present),
        )
        return [float(mp.log(law)) for law in laws]
