"""Results in a notebook, and the report's paragraph of methods."""

from dataclasses import replace

import numpy as np

import jaxpop as jp
from jaxpop.report.methods import methods_paragraph
from tests.inference.joint.reared import fitted, hourly

HOSTILE = "<script>$x$"


def test_a_fit_and_a_forecast_show_their_intervals_and_keep_text_as_text():
    fit = fitted()
    group = replace(fit.groups[4], group={HOSTILE: HOSTILE}, warnings=[HOSTILE])
    html = replace(fit, groups=[group])._repr_html_()
    assert "{:.4g} ({:.4g} to {:.4g})".format(*vars(group.estimates["mean_time"]).values()) in html
    assert "t_min" in html
    assert "<script>" not in html
    assert html.count("&lt;script&gt;$x$") == 5

    forecast = jp.predict(fit, weather=hourly(60), treatment={"food": "poor"}, draws=20)
    row = forecast.to_frame().iloc[0]
    assert f"{row['age_50']:.4g} ({row['age_50_low']:.4g} to" in forecast._repr_html_()
    assert f"{row['date_50']:%Y-%m-%d}" in forecast._repr_html_()


def test_paths_show_those_that_finished():
    populations = np.array([[[10]], [[30]], [[-1]]])
    paths = jp.Paths(("time",), (), np.ones(1), populations, None, np.array([0, 0, 1]))
    assert "2 paths, of 3" in paths._repr_html_()
    assert "20 (10.5 to 29.5)" in paths._repr_html_()
    assert replace(paths, status=np.ones(3, int))._repr_html_() is None


def test_the_methods_say_what_was_done_and_nothing_else():
    said = methods_paragraph(fitted())
    for done in ("briere curve.", "multiplicative", "right-censored", "equal stages", "maximum"):
        assert done in said
    for not_done in ("AIC", "random effects", "NUTS", "widened", "of their own"):
        assert not_done not in said
