"""Every choice of the fit with every other. Each fit compiles anew, so most are marked slow."""

from itertools import combinations, product

import numpy as np
import pytest

import jaxpop as jp
from tests.inference import combined
from tests.inference.combined import Choices
from tests.inference.joint.reared import holds

YES, NO = True, False
CASES = [
    # The law, the records, a curve, a formula, vials, the method and the deaths.
    Choices("uniform", "milestones", YES, YES, NO, "mle", "own"),
    Choices("uniform", "end points", NO, NO, NO, "nuts", "own"),
    Choices("uniform", "stage counts", NO, NO, YES, "nuts", "cascade"),
    Choices("slow-stage", "end points", YES, NO, YES, "nuts", "own"),
    Choices("slow-stage", "milestones", NO, YES, NO, "mle", "own"),
    Choices("slow-stage", "stage counts", NO, NO, NO, "mle", "cascade"),
    Choices("classes:2", "end points", YES, YES, NO, "mle", "cascade"),
    Choices("classes:2", "milestones", NO, NO, YES, "nuts", "own"),
    Choices("classes:2", "stage counts", YES, YES, NO, "mle", "cascade"),
    Choices("phases:2", "end points", YES, YES, YES, "nuts", "own"),
    Choices("phases:2", "milestones", NO, NO, NO, "mle", "cascade"),
    Choices("phases:2", "stage counts", NO, NO, NO, "mle", "cascade"),
    Choices("free", "end points", YES, YES, YES, "mle", "cascade"),
    Choices("free", "milestones", NO, NO, NO, "mle", "own"),
    Choices("free", "stage counts", NO, NO, NO, "nuts", "cascade"),
]
SAMPLING = {"chains": 2, "warmup": 200, "draws": 500}


def test_the_cases_hold_every_pair_of_choices():
    levels = [set(column) for column in zip(*CASES, strict=True)]
    missing = [
        pair
        for first, second in combinations(range(len(levels)), 2)
        for pair in product(levels[first], levels[second])
        if pair not in {(case[first], case[second]) for case in CASES}
    ]
    assert missing == [("stage counts", "own")]
    sheet, options = combined.experiment(np.random.default_rng(0), CASES[2]._replace(deaths="own"))
    with pytest.raises(jp.InputError, match="do not say in which life stage"):
        jp.fit(sheet, **options)


@pytest.mark.parametrize(
    "choices",
    [CASES[0], *(pytest.param(case, marks=pytest.mark.slow) for case in CASES[1:])],
    ids=lambda case: "-".join(map(str, case)),
)
@pytest.mark.long
def test_each_combination_recovers_the_truth(choices, tmp_path):
    """Up to six checks by `holds`: a false alarm once in 300."""
    sheet, options = combined.experiment(np.random.default_rng(1), choices)
    is_fixed = choices.model == "free" or choices.method == "nuts"
    stages = len(combined.PACES[choices.model][0]) if is_fixed else "real"
    fit = jp.fit(sheet, stages=stages, check_replicates=50, **options, **SAMPLING)
    assert fit.converged, fit.warnings + fit.groups[0].warnings
    mean_time, survival = combined.truth(choices)
    assert holds(fit.groups[0].estimates["mean_time"], mean_time, 0.25 if choices.vials else 0.08)
    assert holds(fit.groups[0].estimates["survival"], survival, 0.2 if choices.vials else 0.12)
    for prefix in ["larva.", "pupa."] if choices.life_stages > 1 else [""]:
        if choices.curve:
            width = 2.5 if choices.vials else 1.0
            assert holds(fit.parameters[f"{prefix}t_min"], combined.T_MIN, width)
        if choices.formula:
            ratio = fit.parameters[f"{prefix}speed: food rich / poor"]
            is_vague = choices.vials or choices.observed == "stage counts"
            assert holds(ratio, combined.RICH_SPEED, 0.3 if is_vague else 0.15)

    jp.save_fit(fit, tmp_path)
    if fit.joint:
        forecast = jp.predict(tmp_path, temperature=25 if choices.curve else None, draws=20)
        row = forecast.to_frame().iloc[0]
        assert row["age_50"] == pytest.approx(fit.groups[0].estimates["age_50"].value, rel=0.03)
        if choices.life_stages > 1:
            larva = fit.groups[0].phases[0].estimates
            assert row["larva.age_10"] < larva["mean_time"].value < row["larva.age_90"]
            assert row["larva.survival"] == pytest.approx(larva["survival"].value, rel=0.02)
            assert row["pupa.age_50"] == row["age_50"]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["phases:3", "free"])
def test_the_richest_laws_find_their_own_number_of_stages(model):
    choices = Choices("phases:2", "end points", NO, NO, NO, "mle", "cascade")
    sheet, options = combined.experiment(np.random.default_rng(2), choices)
    (group,) = jp.fit(sheet, **options | {"model": model}).groups
    assert group.converged
    assert holds(group.estimates["mean_time"], combined.truth(choices)[0], 0.08)
    # Three stages that take half the time, and nine that take the rest.
    assert holds(group.estimates["effective_stages"], 1 / (0.25 / 3 + 0.25 / 9), 0.35)
    assert group.estimates["stages"].low <= 12
    assert sum(group.cascade.stages) >= 9
    assert len(group.phases) == (3 if model == "phases:3" else sum(group.cascade.stages))
