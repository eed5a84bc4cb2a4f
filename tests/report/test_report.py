import base64
import csv
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpop as jp
from jaxpop.inference.results import Estimate, StageCurve
from jaxpop.report import page, wording
from jaxpop.report.sheets import write_sheet
from jaxpop.report.terminal import fit_text
from tests.made_up import empty_group, made_up_fit, made_up_group

AWKWARD = ["<b>x</b>", "=1+1", "$a_$", "[red]x[/]", "_first", "Ñandú 蚊", "{{ 7*7 }}", r"a\$b"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.texts, self.addresses, self.tags = [], [], set()
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data.strip())

    def pictures(self):
        drawn = (address.partition(",")[2] for address in self.addresses if address[0] != "#")
        return [set(ElementTree.fromstring(base64.b64decode(svg)).itertext()) for svg in drawn]


def new_axes():
    return Figure().add_subplot()


def undrawn(labels, **changes):
    return made_up_group(labels, check=None, occupancy=None, stage_curve=None, **changes)


@pytest.mark.parametrize("levels", [[{}], [{"t": 1}, {"t": 2}]], ids=["on an axis", "in a legend"])
def test_text_stays_text_in_the_page_and_its_plots(levels):
    groups = [undrawn({**t, "$c_$<i>": name}, warnings=[name]) for name in AWKWARD for t in levels]
    found = Page(page.report_html(made_up_fit(groups, reading=["<script>"])))
    assert {*AWKWARD, "$c_$<i>", "<script>"} <= set(found.texts)
    assert not found.tags & {"script", "i", "link"}
    assert len(found.pictures()) == 3
    assert all(set(AWKWARD) <= texts for texts in found.pictures())


def test_text_stays_text_in_the_terminal_and_cannot_steer_it():
    text = fit_text(made_up_fit([undrawn({"x": name}) for name in [*AWKWARD, "\x1b[2Jhi\n"]]))
    assert all(f"\n{name} " in text for name in [*AWKWARD, r"\x1b[2Jhi\n"])
    assert "\x1b" not in text


def test_text_is_no_formula_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "+x", "-x", "@x", "\t=1", "a\r=1", "é", -5]
    write_sheet(made_up_fit([undrawn({"=c": x, "n": 1}) for x in names]).to_frame(), tmp_path / "s")
    assert (tmp_path / "s").read_bytes().startswith(b"\xef\xbb\xbf")
    with (tmp_path / "s").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["'=c"] for row in rows] == [
        "'=1+1",
        "'+x",
        "'-x",
        "'@x",
        "'\t=1",
        "a\r=1",
        "é",
        "-5",
    ]
    assert (rows[0]["group_n"], rows[0]["n"], rows[0]["log_likelihood"]) == ("1", "80", "-123.456")


def test_the_page_is_self_contained_and_has_every_part():
    fit = made_up_fit(warnings=["A doubt."], parameters={"t_min": Estimate(-1.5, -3.0, 0.25)})
    found = Page(page.report_html(fit))
    assert all(address.startswith(("#", "data:")) for address in found.addresses)
    wanted = {"A doubt.", "Nobody emerged.", "(-3.00 to 0.250)", "(11.5–12.5)"}
    assert wanted <= set(found.texts)
    assert {"worse", "could not be fitted", "41"} <= set(found.texts)
    assert not re.search(r"\b(None|nan|inf)\b", " ".join(found.texts))
    labels = ["Insects found", "Insects so far", "Share of the cohort (%)", "Number of stages"]
    assert all(text in texts for text, texts in zip(labels, found.pictures()[3:], strict=True))


def test_an_option_in_a_warning_is_set_as_code_and_the_rest_stays_text():
    found = Page(page.report_html(made_up_fit([], warnings=["Give --until for <i>x</i>."])))
    assert {"Give", "--until", "for <i>x</i>."} <= set(found.texts)


def test_warnings_that_differ_in_a_p_value_alone_are_said_once():
    texts = [["Poor (p = 0.02)."], ["Poor (p = 1e-05).", "Few: 3."], ["Few: 4."]]
    assert wording.gathered(texts) == [
        ("Poor (p = 1e-05 to 0.02).", [0, 1]),
        ("Few: 3.", [1]),
        ("Few: 4.", [2]),
    ]


def test_a_poor_fit_says_where_the_counts_stray():
    group = made_up_group({}, n=1000)
    died = replace(group.check.died, observed=group.check.died.fitted + 40.0 * (np.arange(19) >= 4))
    poor = replace(group, check=replace(group.check, p_value=0.001, died=died))
    assert "ages 4 and 5 days, when 65 died and it expects 25." in page._story(poor, "day")
    assert "misses" not in page._story(group, "day")


def test_a_reused_figure_keeps_nothing_of_the_last_group():
    first, second = made_up_group({"x": "a"}, 40.0, 7, n=900), made_up_group({"x": "b"})
    together, alone = (
        page._group_pictures(made_up_fit(groups), "day") for groups in ([first, second], [second])
    )

    def shapes(picture):
        svg = base64.b64decode(picture.address.partition(",")[2]).decode()
        return re.sub(r"\b[a-zA-Z]\d?_?\d*_?[0-9a-f]{10}\b", "", svg)

    assert list(map(shapes, together[1])) == list(map(shapes, alone[0]))


def test_a_thousand_groups_are_all_listed_and_few_are_drawn(monkeypatch):
    monkeypatch.setattr(page.Easel, "picture", lambda *_, **__: "data:,")
    one = made_up_group({})
    groups = [replace(one, group={"line": f"L{i}"}, converged=i != 987) for i in range(1000)]
    found = Page(page.report_html(made_up_fit(groups)))
    assert found.addresses.count("data:,") == 4 * page.MOST_PICTURED
    assert {"L0", "L999", "line L987"} <= set(found.texts)


@pytest.mark.parametrize("food", ["55", "a rather long name for a diet"])
def test_twenty_groups_fit_eighty_columns_with_no_number_cut(food):
    groups = [made_up_group({"temperature": t, "food": food}, 400 / t) for t in range(15, 34)]
    text = fit_text(made_up_fit([*groups, empty_group({"temperature": 40, "food": food})]), 80)
    assert max(map(len, text.splitlines())) <= 80
    for number in (
        "26.7 (25.6–27.7)",
        "4.2 (3.5–5.1)",
        "70 (64–77)",
        "0.0 [41]",
        "0.013 (0.0096–0.019)",
    ):
        assert number in text
    assert f"[temperature 40, food {food}] Nobody emerged." in text


@pytest.mark.parametrize(
    ("estimate", "quantity", "text"),
    [
        (Estimate(None, 61.7, None), "stages", "? (over 62)"),
        (Estimate(30.0, 30.0, 30.0), "stages", "30"),
        (Estimate(None, None, 0.512), "sd_time", "? (under 0.51)"),
        (Estimate(0.998, 0.97, 1.0), "survival", "99.8 (97–100)"),
        (Estimate(9.996, 1e-7, 25632.0), "mean_time", "10.0 (1.0e-07 to 25632)"),
        (Estimate(float("nan")), "rate", "?"),
    ],
)
def test_estimates_in_words(estimate, quantity, text):
    assert " ".join(wording.estimate_parts(estimate, quantity)).strip() == text


@pytest.mark.parametrize(
    ("column", "unit"), [("Day_27", "day"), ("degree days", None), ("minutes", None), ("t", None)]
)
def test_days_are_claimed_only_where_the_file_says_so(column, unit):
    fit = made_up_fit()
    provenance = replace(fit.provenance, options={"time": column})
    assert wording.time_unit(replace(fit, provenance=provenance)) == unit


def test_plots_draw_the_fit_s_own_numbers():
    fit = made_up_fit()
    group = fit.groups[0]
    totals = jp.report.plot_emergence(group, ax=new_axes()).lines
    bands = group.check.emerged, group.check.died
    expected = [series for band in bands for series in (band.fitted, band.observed)]
    np.testing.assert_array_equal([line.get_ydata() for line in totals], expected)
    new = jp.report.plot_emergence(group, cumulative=False, ax=new_axes())
    assert sum(bar.vertices[1, 1] for bar in new.collections[0].get_paths()) == expected[1][-1]
    assert sum(bar.vertices[1, 1] for bar in new.collections[1].get_paths()) == -expected[3][-1]
    stages, support = jp.report.plot_stages(group, ax=new_axes()).lines[0].get_data()
    np.testing.assert_allclose(support, np.exp(-11.7 * np.log(stages / 40) ** 2), atol=1e-9)
    survival = jp.report.plot_estimates(fit, "survival", ax=new_axes()).lines[0]
    np.testing.assert_allclose(survival.get_xydata(), [[22, 70], [36.5, 0]])
    posterior = replace(group, stage_curve=StageCurve("posterior", [1.0, 2.0], [0.8, 0.2]))
    assert list(jp.report.plot_stages(posterior, ax=new_axes()).lines[0].get_ydata()) == [1, 0.25]
    with pytest.raises(jp.InputError, match=r"temperature 36\.5 has no stage occupancy"):
        jp.report.plot_occupancy(fit.groups[1], ax=new_axes())


def test_a_fit_prints_briefly_and_gives_a_frame():
    fit = made_up_fit()
    frame = fit.to_frame()
    assert frame["mean_time"].dtype == float
    assert frame.loc[0, ["temperature", "n_emerged", "stages_high"]].tolist() == [22, 56, 60]
    assert frame["mean_time_low"].isna().tolist() == [False, True]
    assert len(repr(fit).splitlines()) == 4
