"""The readers on other people's files, against likelihoods computed elsewhere with SciPy."""

import json
import shlex

import numpy as np
import pytest
from scipy.stats import gamma

import jaxpop as jp
from jaxpop.observations.cells import Outcome

pytestmark = pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")


def keywords(options):
    roles = {}
    for part in f" {options}".split(" --")[1:]:
        name, *value = shlex.split(part)
        name = name.replace("-", "_")
        if name in ("by", "count", "cohort"):
            roles.setdefault(name, []).extend(value)
        elif name not in ("model", "stages"):
            roles[name] = value[0] if value else True
    return roles


def log_likelihood(cells, fit):
    stages, mortality = fit["stages"], fit.get("mortality", 0.0)
    exit_rate = stages / fit["mean_time"]
    law, survival = gamma(stages, scale=1 / exit_rate), (1 - mortality / exit_rate) ** stages

    def not_emerged(t):
        return 1 - survival * law.cdf(t)

    def developing(t):
        return np.exp(-mortality * t) * gamma.sf(t, stages, scale=1 / (exit_rate - mortality))

    def dead(t):
        return not_emerged(t) - np.where(np.isinf(t), 0, developing(np.where(np.isinf(t), 0, t)))

    lo, hi = cells["lo"].to_numpy(), cells["hi"].to_numpy()
    emerged = survival * np.maximum(law.cdf(hi) - law.cdf(lo), law.sf(lo) - law.sf(hi))
    choices = [emerged, dead(hi) - dead(lo), developing(lo), not_emerged(lo)]
    some = cells["count"].to_numpy() > 0
    return cells["count"][some] @ np.log(np.choose(cells["outcome"], choices)[some])


@pytest.mark.parametrize("case", range(6))
def test_reference_fits_have_their_size_and_likelihood(shared, case):
    reference = json.loads((shared / "reference/fits.json").read_text())[case]
    read = jp.read_observations(
        shared / "data" / reference["file"], **keywords(reference["options"])
    )
    for fit in reference["groups"]:
        [members] = [cohorts for label, cohorts in read.groups() if label == fit["group"]]
        cells = read.cells[read.cells["cohort"].isin(members)]
        assert cells["count"].sum() == fit["n"]
        assert log_likelihood(cells, fit) == pytest.approx(fit["log_likelihood"], abs=1e-3)
    assert set(read.cells["outcome"]) <= set(Outcome)
