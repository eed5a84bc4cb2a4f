"""SBML events, against results worked out by hand."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpop as jp
from tests.process.sbml_text import math, model, parameter, reaction, rule, species
from tests.simulation.laws import assert_counts_follow

KEY = jax.random.key(6)
slow = pytest.mark.slow


def event(
    trigger, name="e", initial="false", persistent="true", at_once="true", extra="", **values
):
    assignments = "".join(
        f'<eventAssignment variable="{target}">{math(value)}</eventAssignment>'
        for target, value in values.items()
    )
    return (
        f'<event id="{name}" useValuesFromTriggerTime="{at_once}">'
        f'<trigger initialValue="{initial}" persistent="{persistent}">{math(trigger)}</trigger>'
        f"{extra}<listOfEventAssignments>{assignments}</listOfEventAssignments></event>"
    )


def delay(formula):
    return f"<delay>{math(formula)}</delay>"


@pytest.fixture
def read(tmp_path):
    def read(*events, per_unit=None, **lists):
        (tmp_path / "model.xml").write_text(model(Events="".join(events), **lists), "utf-8")
        return jp.read_sbml(tmp_path / "model.xml", individuals_per_unit=per_unit)

    return read


def test_timed_events_are_interventions_and_switches_for_every_solver(read):
    process, start, params = read(
        event("time >= 0", "at_once", X="X + 1"),
        event("time >= 0", "never", initial="true", X="99"),
        event("day <= time", "dose", X="X + dose / 2"),
        event("time > 2", "reset", extra=delay("day"), X="dose"),
        event("time >= 4.5", "resume", k="2 * dose"),
        event("time > 2 && time < 9", "pause", k="0"),
        event("time > 5 && time < 3", "empty", k="7"),
        Species=species("X", 'initialConcentration="3"', amount="false"),
        Parameters=parameter("k", 0.5) + parameter("day", 1) + parameter("dose", 0.4),
        Reactions=reaction("cell * k * X"),
        per_unit=10,
    )
    assert [type(each) for each in process.interventions] == [jp.Intervention] * 4
    path = jp.limits.deterministic_path(process, start, [0, 1, 3, 4, 5.5], params=params)
    dosed = 160 * np.exp(-0.5) + 8
    expected = [160, dosed, dosed * np.exp(-0.5), 16, 16 * np.exp(-0.8)]
    np.testing.assert_allclose(path.mean[:, 0], expected, rtol=1e-7)


CHAINED = {
    "Species": "".join(species(name, 'initialAmount="0"') for name in ("X", "A", "B", "C", "sum")),
    "Reactions": reaction("100 * (X < 3)", "arrive", (), [("X", 1)]),
    "Rules": rule("sum", "A + 2 * B"),
}


def test_triggers_set_each_other_off_in_order_and_keep_their_attributes(read):
    process, start, params = read(
        event("X >= 3 && A == 0", "first", A="5"),
        event("X >= 3 && A == 0", "undone", persistent="false", C="1000"),
        event("X >= 3 && A == 0", "early", B="A + 1"),
        event("X >= 3", "late", at_once="false", C="C + A"),
        event("C == 5 && time > 2", "chained", A="3 * A"),
        event("X < 3", "held", initial="true", C="77"),
        **CHAINED,
    )
    paths = jp.simulate(process, start, [0, 2, 2.001], params=params, key=KEY, replicates=20)
    assert (paths.populations == [[0] * 5, [3, 5, 1, 5, 7], [3, 15, 1, 5, 17]]).all()
    for refused in (
        lambda: jp.simulate(process, start, 1, params=params, key=KEY, method=jp.PoissonLeap(1)),
        lambda: jp.linear_noise(process, start, 1, params=params),
        lambda: jp.limits.deterministic_path(process, start, 1, params=params),
        lambda: jp.master_equation(process, start, 1, params=params),
        lambda: jp.linear.moments(process, start, 1, params=params),
        lambda: jp.expectation(sum, process, start, 1, params=params, key=KEY),
        lambda: jp.process_log_likelihood(process, start, [1], {"X": [3]}, params=params),
    ):
        with pytest.raises(jp.InputError, match="cannot follow the SBML event 'first'"):
            refused()


@slow
@pytest.mark.parametrize("law", ["7", "14 * time"])
def test_a_trigger_acts_each_time_its_condition_turns_true(read, law):
    process, start, params = read(
        event("X > 2", X="0", laps="laps + 1"),
        Species=species("X", 'initialAmount="0"') + species("laps", 'initialAmount="0"'),
        Reactions=reaction(law, "arrive", (), [("X", 1)]),
    )
    paths = jp.simulate(process, start, [1.0], params=params, key=KEY, replicates=5000)
    assert paths.populations[:, 0, 0].max() == 2
    assert_counts_follow(paths.populations[:, 0] @ [1, 3], stats.poisson.pmf(range(40), 7))


@slow
def test_an_assignment_that_is_no_count_or_never_ends_is_reported(read):
    with pytest.warns(jp.JaxpopWarning, match="'divide' give fractions"):
        process, start, params = read(
            event("time >= 1", "divide", X="X / k"),
            event("X == 2", "up", X="3"),
            event("X == 3", "down", X="2"),
            Reactions=reaction("0"),
            Parameters=parameter("k", 2),
        )
    own = {"k": np.array([2.3, -1, 0, 6])}
    with pytest.warns(jp.JaxpopWarning, match="3 of 4 paths"):
        paths = jp.simulate(process, start, [0.5, 1], params=params, per_replicate=own, key=KEY)
    names = [jp.Status(code).name for code in paths.status]
    assert names == ["OK", "NEGATIVE_POPULATION", "OVERFLOW", "BAD_INPUT"]
    assert paths.populations[..., 0].tolist() == [[12, 5], [12, -1], [12, -1], [12, -1]]


REFUSED = {
    "has a delay": [event("X > 3", extra=delay("1"), X="0")],
    "has a priority": [
        event("X > 3", extra=f"<priority>{math('1')}</priority>", X="0"),
        event("X > 4", "f", X="1"),
    ],
    "sets 'cell'": [event("time > 3", cell="1")],
    "sets the parameter 'k'": [event("X > 3", k="1")],
    "sets the parameter 'k' other": [event("time > 3", k="2 * k")],
    "has a trigger that uses time": [event("sin(time) > 0", X="1")],
    "has a trigger that uses time other": [event("time > X", X="1")],
}


@pytest.mark.parametrize("message", REFUSED)
def test_the_rest_is_refused_by_name(read, message):
    with pytest.raises(jp.InputError, match=f"SBML event 'e' {message}"):
        read(*REFUSED[message])
