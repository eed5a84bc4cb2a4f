"""Fit the coefficients of the Poisson quantile's expansion in `jaxpop.numerics.quantiles`.

With Q(x, λ) = Φ(w), s = w / √λ and v = 1 / λ, the fit is x - λ - w√λ = w² A(s) + Σ vᵏ Bₖ(s).
"""

import mpmath
import numpy as np

LEAST_MEAN, WIDEST, LARGEST_DEVIATE = 16.0, 0.8, 8.5
TERMS = (12, 10, 8, 5, 3)


def deviate(x, mean):
    below = mpmath.gammainc(x, mean, mpmath.inf, regularized=True)
    return float(mpmath.sqrt(2) * mpmath.erfinv(2 * below - 1))


def main():
    mpmath.mp.dps = 50
    rows, targets, deviates = [], [], []
    for mean in LEAST_MEAN / np.sin(np.linspace(0.03, np.pi / 2, 24)) ** 2:
        reach = min(LARGEST_DEVIATE, WIDEST * np.sqrt(mean))
        for guess in reach * np.cos(np.linspace(0, np.pi, 31)):
            x = mean + guess * np.sqrt(mean) + (guess**2 + 2) / 6 - guess**3 / 72 / np.sqrt(mean)
            w = deviate(x, mean)
            scales = [w**2, *(mean**-k for k in range(len(TERMS) - 1))]
            s = w / np.sqrt(mean)
            rows.append([c * s**j for c, n in zip(scales, TERMS, strict=True) for j in range(n)])
            targets.append(x - mean - w * np.sqrt(mean))
            deviates.append(w)
    # An error in x moves that share of one count's probability, so the tails may be looser.
    weights = np.maximum(np.exp(-np.square(deviates) / 2), 1e-3)
    design = np.array(rows) * weights[:, None]
    norms = np.linalg.norm(design, axis=0)
    fitted = np.linalg.lstsq(design / norms, targets * weights)[0] / norms
    errors = np.abs(rows @ fitted - targets)
    print(f"Largest error in x: {errors.max():.1e}; weighted: {(errors * weights).max():.1e}")
    for polynomial in np.split(fitted, np.cumsum(TERMS)[:-1]):
        print("(" + ", ".join(f"{c:.13g}" for c in polynomial) + "),")


if __name__ == "__main__":
    main()
