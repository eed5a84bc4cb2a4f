"""Checks of simulated counts against a law. Each has a false-alarm rate of 1e-4."""

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-4


def assert_counts_follow(counts, probabilities):
    """Chi-squared test against P(0), P(1), ..., in up to 20 bins of about equal probability."""
    counts, below = np.asarray(counts), np.cumsum(probabilities)
    edges = np.unique(np.searchsorted(below, np.linspace(0.05, 0.95, 19)))
    edges = edges[below[edges] < 1 - 10 / len(counts)]
    expected = len(counts) * np.diff(np.r_[0, below[edges], 1])
    seen = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    assert counts.min() >= 0
    assert stats.chisquare(seen, expected).pvalue > FALSE_ALARM


def assert_poisson(counts, mean):
    assert_counts_follow(counts, stats.poisson.pmf(np.arange(2 * mean + 50).astype(int), mean))


def assert_share(flags, chance):
    assert stats.binomtest(int(np.sum(flags)), len(flags), chance).pvalue > FALSE_ALARM
