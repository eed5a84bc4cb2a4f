"""Constant, cycling and moved cohorts in one fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxpop as jp
from tests.inference.joint import simulator
from tests.inference.joint.reared import holds

STAGES, RISK, STEP = 40, 0.01, 1 / 96
AGES = STEP * (np.arange(96 * 150) + 0.5)
# The temperature, its swing, and the age of a move to 25 °C.
CHAMBERS = [(18, 0, None), (24, 0, None), (30, 0, None), (16, 9, None), (29, 7, None)]
CHAMBERS += [(12, 0, 20.0), (35, 0, 6.0)]
ROLES = {"temperature": "celsius", "swing": "swing", "moved_at": "moved", "moved_to": "to"}
MODEL = {"interval": 1, "curve": "briere", "mortality_curve": "constant", "stages": "real"}


def met(celsius, swing, moved):
    return np.where((moved or np.inf) < AGES, 25, celsius + swing * np.sin(2 * np.pi * AGES))


@cache
def larvae():
    rng, parts = np.random.default_rng(3), []
    for celsius, swing, moved in CHAMBERS:
        speeds = simulator.briere(met(celsius, swing, moved))
        fates = simulator.rear(rng, 150, STAGES, speeds, np.full(len(AGES), RISK), STEP)
        labels = {"celsius": celsius, "swing": swing, "moved": moved, "to": moved and 25}
        parts.append(simulator.sheet(*fates, 140, **labels))
    return pd.concat(parts, ignore_index=True)


@cache
def fitted(model):
    return jp.fit(larvae(), model=model, check_replicates=0, **ROLES, **MODEL)


@pytest.mark.parametrize("model", ["auto", pytest.param("uniform", marks=pytest.mark.slow)])
@pytest.mark.long
def test_the_curve_is_recovered_where_no_insect_could_finish(model):
    """A false alarm once in 500."""
    fit = fitted(model)
    assert fit.converged
    assert len(fit.groups) == len(CHAMBERS)
    for name, truth, width in (("t_min", 10, 0.3), ("t_max", 36, 0.06), ("stages", STAGES, 0.6)):
        assert holds(fit.parameters[name], truth, width), name
    assert holds(fit.parameters["mortality"], RISK, 0.9)


@pytest.mark.slow
def test_each_chambers_likelihood_is_the_closed_form():
    fit = fitted("uniform")
    stages, risk = (fit.parameters[name].value for name in ("stages", "mortality"))
    for group in fit.groups:
        chamber = next(x for x in CHAMBERS if x[0] == group.group["celsius"])
        speeds = simulator.briere(met(*chamber), **fit.joint[0].coefficients)
        course = np.array(simulator.summed_course(stages, speeds, np.full(len(AGES), risk), STEP))
        rows = larvae()[larvae()["celsius"] == chamber[0]]
        expected = simulator.log_likelihood(rows, lambda t, c=course: c[:, (96 * t).astype(int)])
        # Hours and quarters of an hour sample a cycle that crosses a threshold differently.
        assert group.log_likelihood == pytest.approx(expected, abs=0.5 if chamber[1] else 1e-3)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"temperature": None, "swing": None}, "needs --temperature"),
        ({"moved_to": None}, "--moved-to"),
        ({"swing": "day"}, "no --swing"),
    ],
)
def test_an_incomplete_regime_is_explained(changes, said):
    with pytest.raises(jp.InputError, match=said):
        jp.fit(larvae(), interval=1, time="day", **ROLES | changes)
