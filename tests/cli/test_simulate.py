import json
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.figure import Figure
from scipy import linalg, stats

import jaxpop as jp
from jaxpop.inference.results import FittedCascade
from jaxpop.inference.results.saved import write_fit
from jaxpop.process.catalogue import _MODELS
from jaxpop.workflow import simulating, simulation_files
from jaxpop.workflow.simulation_options import METHODS, SimulationOptions
from tests.made_up import empty_group, made_up_fit, made_up_group

# One model, grid and size of piece wherever possible, so that one compilation serves.
DEATHS = ["simulate", "pure-death", "--until", 1, "--every", 0.5, "--set", "death=0.7"]
TIMES = [0, 0.5, 1]

DECAY = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model>
<listOfCompartments><compartment id="c" size="1" constant="true"/></listOfCompartments>
<listOfSpecies><species id="time" compartment="c" initialAmount="40" hasOnlySubstanceUnits="true"
 boundaryCondition="false" constant="false"/></listOfSpecies>
<listOfParameters><parameter id="k" value="9" constant="true"/></listOfParameters>
<listOfReactions><reaction id="decay" reversible="false"><listOfReactants>
<speciesReference species="time" stoichiometry="1" constant="true"/></listOfReactants>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><times/><ci>k</ci><ci>time</ci></apply></math></kineticLaw></reaction></listOfReactions>
</model></sbml>"""

KILLED_AT_THIRD_PIECE = """
import os, jaxpop
from jaxpop.cli import main
from jaxpop.workflow import simulating

real, simulating._PIECE_PATHS = jaxpop.simulate, 25
jaxpop.simulate = lambda *a, **k: os._exit(9) if k["first_replicate"] == 50 else real(*a, **k)
main()
"""


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(simulating, "_PIECE_PATHS", 25)


@pytest.fixture(scope="module")
def paths():
    """What the library draws, in one piece, for `DEATHS` with 99 replicates."""
    process, start, params = jp.catalogue.pure_death(death=0.7)
    key = jax.random.key(0)
    return jp.simulate(process, start, TIMES, params=params, key=key, replicates=99, chunk_size=32)


def saved(groups):
    Path("fit").mkdir()
    write_fit(made_up_fit(groups), Path("fit"))
    return "fit"


def test_the_files_hold_the_library_s_paths_and_their_summary(command, paths, monkeypatch):
    monkeypatch.setattr(simulation_files, "_NUMBERS_AT_ONCE", 100)
    ended = command(*DEATHS, "--replicates", 99, "--out", "run")
    assert (ended.status, ended.err) == (0, "")
    counts, rows = paths.populations[..., 0], pd.read_csv("run/paths.csv")
    assert list(rows) == ["replicate", "time", "X", "status"]
    np.testing.assert_array_equal(rows.pivot(index="replicate", columns="time", values="X"), counts)
    ordered = np.sort(counts, axis=0)
    expected = [TIMES, counts.mean(0), counts.std(0, ddof=1), *ordered[[0, 2, 49, 96, 98]]]
    names = ["time", "mean", "sd", "minimum", "low", "median", "high", "maximum"]
    np.testing.assert_allclose(pd.read_csv("run/summary.csv")[names].T, expected, rtol=1e-12)
    assert f"{counts[:, -1].mean():.1f} ({ordered[2, -1]}–{ordered[96, -1]})" in ended.out
    assert Path("run/paths.png").read_bytes().startswith(b"\x89PNG")
    record = json.loads(Path("run/simulation.json").read_text())
    assert (record["start"], record["parameters"]) == ({"X": 100}, {"death": 0.7})
    assert sorted(record["files"]) == sorted(os.listdir("run"))

    assert command(*DEATHS, "--out", "run").status == 2
    command(*DEATHS, "--replicates", 99, "--out", "run", "--format", "netcdf", "--overwrite")
    assert not Path("run/paths.csv").exists()
    xarray.testing.assert_equal(xarray.load_dataset("run/paths.nc"), paths.to_xarray())


def test_a_summary_alone_is_the_same_summary(command, paths):
    ended = command(*DEATHS, "--replicates", 99, "--summary-only", "--json", "--out", "run")
    summary = json.loads(ended.out)["groups"][0]["species"]["X"]
    np.testing.assert_allclose(summary["sd"], paths.populations[..., 0].std(0, ddof=1), rtol=1e-12)
    assert not Path("run/paths.csv").exists()


def test_a_killed_run_resumes_with_the_same_paths(command, paths, monkeypatch, tmp_path):
    arguments = [*map(str, DEATHS), "--replicates", "99", "--out", "run"]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    script = [sys.executable, "-c", KILLED_AT_THIRD_PIECE, *arguments]
    assert subprocess.run(script, env=environment).returncode == 9
    (kept,) = Path("run").iterdir()
    damaged, _ = kept.iterdir()
    damaged.write_bytes(damaged.read_bytes()[:50])

    drawn, real = [], jp.simulate

    def counted(*model, **options):
        drawn.append(options["first_replicate"])
        return real(*model, **options)

    monkeypatch.setattr(jp, "simulate", counted)
    assert command(*arguments).status == 0
    assert drawn in ([0, 50, 75], [25, 50, 75])
    np.testing.assert_array_equal(pd.read_csv("run/paths.csv")["X"], paths.populations.ravel())
    assert not kept.exists()


def test_the_pieces_of_another_run_are_not_used(tmp_path):
    options = SimulationOptions(until=1, every=0.5, replicates=50)
    runs = (options, replace(options, seed=1), replace(options, set=["death=2"]))
    means = {float(simulating.run_simulation("pure-death", each, tmp_path).summary["mean"].sum())
             for each in runs}  # fmt: skip
    assert len(means) == 3


def test_paths_that_did_not_finish_are_counted_and_exit_with_3(command):
    ended = command(*DEATHS, "--replicates", 99, "--max-events", 50, "--out", "run")
    rows = pd.read_csv("run/paths.csv").query("time == 1")
    failed = rows["status"] == "too_many_events"
    assert ended.status == 3
    assert 10 < failed.sum() < 90
    assert rows["X"].isna().equals(failed)
    assert ended.out.count("stopped early") == 1
    assert f"{failed.sum()} of 99 paths stopped early" in ended.out
    assert "--max-events" in ended.out
    assert pd.read_csv("run/summary.csv")["mean"].iloc[-1] == pytest.approx(rows["X"].mean())


def test_a_run_in_which_no_path_finishes_has_no_numbers(command):
    ended = command(*DEATHS[:-1], "death=-1", "--replicates", 25, "--json", "--out", "run")
    printed = json.loads(ended.out)
    assert (ended.status, printed["unfinished"]) == (3, {"BAD_RATE": 25})
    assert printed["groups"][0]["species"]["X"]["mean"] == [None] * 3
    assert "25 of 25 paths stopped early" in ended.err


def test_an_sbml_file_with_a_leap_and_its_events(command):
    pytest.importorskip("libsbml")
    Path("decay.xml").write_text(DECAY)
    options = "--set k=0.7 --initial time=1000 --until 1 --every 1 --replicates 25 --count-events"
    leap = "--method poisson --step 0.02 --out run"
    assert command("simulate", "decay.xml", *options.split(), *leap.split()).status == 0
    rows = pd.read_csv("run/paths.csv")
    assert (rows["species_time"] + rows["events_decay"] == 1000).all()
    # False alarm 1e-4.
    survivors = int(rows.query("time == 1")["species_time"].sum())
    assert stats.binomtest(survivors, 25_000, np.exp(-0.7)).pvalue > 1e-4


def test_the_readers_warnings_are_kept_with_the_run(command):
    pytest.importorskip("libsbml")
    Path("decay.xml").write_text(DECAY.replace('"40"', '"0.044"'))
    options = "--set k=0.7 --until 1 --every 1 --replicates 25 --individuals-per-unit 100 --out run"
    ended = command("simulate", "decay.xml", *options.split())
    (warning,) = json.loads(Path("run/simulation.json").read_text())["warnings"]
    assert "Rounding to whole individuals" in warning
    assert (ended.out + ended.err).count("Rounding to whole") == 1


def test_individuals_per_unit_goes_to_an_sbml_file_alone(command):
    pytest.importorskip("libsbml")
    Path("decay.xml").write_text(DECAY.replace('"40"', '"0.04"'))
    options = "--set k=0.7 --until 1 --every 1 --replicates 25 --json --individuals-per-unit 1e3"
    printed = json.loads(command("simulate", "decay.xml", *options.split()).out)
    assert (printed["start"], printed["options"]["individuals_per_unit"]) == ({"time": 40}, 1000)
    survivors = round(25 * printed["groups"][0]["species"]["time"]["mean"][1])
    assert stats.binomtest(survivors, 1000, np.exp(-0.7)).pvalue > 1e-4  # the false-alarm rate
    for counted in ("pure-death", "."):
        refused = command("simulate", counted, "--individuals-per-unit", 10)
        assert (refused.status, "is for SBML files" in refused.err) == (2, True)


@pytest.mark.parametrize(
    "cascade",
    [
        FittedCascade([6.0], [1.5], [0.1]),
        FittedCascade([1.0, 5.0], [0.5, 3.0], [0.2, 0.01]),
        FittedCascade([1.0] * 6, [1, 2, 3, 1, 2, 3], [0.1, 0, 0, 0, 0.3, 0]),
    ],
    ids=["uniform", "slow-stage", "free"],
)
def test_cohorts_of_a_saved_fit_follow_the_matrix_exponential(command, cascade):
    fit = saved([made_up_group({"t": 1}, cascade=cascade), empty_group({"t": 2})])
    options = "--initial 4000 --until 7 --every 0.1 --replicates 50 --json"
    printed = json.loads(command("simulate", fit, *options.split()).out)
    assert printed["warnings"] == ["Left out, as nobody emerged or the fit failed: t 2."]
    lengths = np.array(cascade.stages, int)
    rates, mortality = (np.repeat(x, lengths) for x in (cascade.rates, cascade.mortality))
    generator = np.diag([*(-rates - mortality), 0, 0]) + np.diag([*rates, 0], k=1)
    generator[:6, 7] = mortality
    exact = np.array([linalg.expm(generator * time)[0, 6:] for time in printed["times"]])
    species = printed["groups"][0]["species"]
    shares = np.array([species[name]["mean"] for name in ("emerged", "died")]).T / 4000
    # Kolmogorov's bound for 200,000 insects gives a false alarm of under 2e-4.
    assert np.abs(shares - exact).max() < 0.005


def test_groups_keep_their_names_and_their_cohorts_when_others_are_left_out(command):
    fit = saved([made_up_group({"time": name}, n=30) for name in ("=1+1", "$a_$ 蚊")])
    both = ["simulate", fit, "--until", 7, "--every", 0.1, "--replicates", 25]
    assert command(*both, "--out", "both").err == ""
    command(*both, "--keep", "time=$a_$ 蚊", "--format", "netcdf", "--out", "one")
    rows, one = pd.read_csv("both/paths.csv"), xarray.load_dataset("one/paths.nc")
    assert list(rows["group_time"].unique()) == ["'=1+1", "$a_$ 蚊"]
    assert one["group"].values.tolist() == ["time=$a_$ 蚊"]
    fates = rows[["developing", "emerged", "died"]].to_numpy().reshape(2, 25, -1, 3)
    np.testing.assert_array_equal(fates[1], one["populations"][:, 0])
    assert (fates.sum(axis=-1) == 30).all()
    assert (fates[0] != fates[1]).any()
    assert {"time =1+1", "time $a_$ 蚊"} <= set(
        ElementTree.parse("both/paths.svg").getroot().itertext()
    )


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("mumps", "measles"),
        ("measles --set betta=1", "beta, gamma"),
        ("measles --set beta=1,5", "one number"),
        ("measles --set beta=fast", "NAME=NUMBER"),
        ("measles --set beta=1 --set beta=2", "twice"),
        ("measles --initial R=1", "S, I"),
        ("measles --initial I=1.5", "whole number"),
        ("measles --initial 100", "NAME=NUMBER"),
        ("two-parasites --set total=5", "2 numbers"),
        ("measles --keep t=1", "saved fit"),
        ("measles --until -1", "--until"),
        ("measles --until nan", "--until"),
        ("measles --every 1e-9", "--every"),
        ("measles --replicates 0", "--replicates"),
        ("measles --replicates 1000000", "--summary-only"),
        ("measles --method poisson", "--step"),
        ("measles --step 1", "--method"),
        ("measles --method euler", "langevin"),
        ("measles --format xlsx", "netcdf"),
        ("fit --set rate=1", "saved fit"),
        ("fit --initial X=1", "--initial 100"),
        ("fit --keep temperature=5", "temperature=22"),
        ("fit --keep temperature=36.5", "No group"),
        (".", "no saved fit"),
        ("sheet.csv", "jaxpop fit"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(command, arguments, named):
    saved(None)
    Path("sheet.csv").write_text("day\n3\n")
    refused = command("simulate", *arguments.split(), "--out", "run")
    assert (refused.status, refused.out) == (2, "")
    assert named in refused.err
    assert not Path("run").exists()


def test_the_help_names_every_model_and_method(command):
    words = re.sub(r"-\s+(?=[a-z])", "-", command("simulate", "--help").out)
    assert all(name in words for name in [*_MODELS, *METHODS])
    assert all(name in jp.__all__ for name, _ in METHODS.values())


@pytest.mark.parametrize(
    ("options", "first", "count"),
    [({}, 0.1, 101), ({"until": 40}, 1, 41), ({"until": 1, "every": 0.3}, 0.3, 5)],
)
def test_the_times_are_round_and_end_where_asked(options, first, count):
    times = SimulationOptions(**options).times(10)
    assert (times[1], len(times), times[-1]) == (first, count, options.get("until", 10))
    assert all(len(str(time)) <= 4 for time in times)


def test_plot_paths_draws_the_paths_that_finished(paths):
    data = paths.to_xarray()
    data["ok"][:9] = False
    ax = jp.report.plot_paths(data, ax=Figure().add_subplot())
    drawn, finished = [line.get_ydata() for line in ax.lines], paths.populations[9:, :, 0]
    np.testing.assert_allclose(drawn, [*finished[:5], finished.mean(axis=0)])
    assert "9 paths" in ax.get_title("right")
    with pytest.raises(jp.InputError, match="Use one of: X"):
        jp.report.plot_paths(paths, "Y")
