import gzip
import math as reference
import re
import warnings

import jax
import libsbml
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop.process.sbml.program import operations, run
from tests.process.sbml_text import function, math, model, parameter, reaction, rule, species


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "modèle.xml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return jp.read_sbml(path, **options)

    return read


def first_rate(process, start, params, t=0.0):
    return float(run(process.events[0].rate.program, np, start, params, t))


def assignment(name, formula):
    return f'<initialAssignment symbol="{name}">{math(formula)}</initialAssignment>'


def test_the_suite_loads(shared):
    paths = sorted((shared / "data/dsmts").glob("*/*.xml"))
    assert len(paths) == 32
    for path in paths:
        process, start, params = jp.read_sbml(path)
        table = pd.read_csv(next(path.parent.glob("*results.csv")))
        for column in table.filter(like="-mean"):
            assert start[column.removesuffix("-mean")] == table[column][0]
        # Every case is near enough linear over a unit of time for Euler's rule to find its mean.
        state = np.array(list(start.values()), float)
        for _ in range(200):
            named = dict(zip(start, state, strict=True))
            rates = [run(event.rate.program, np, named, params, 0) for event in process.events]
            state = state + rates @ process.incidence / 200
        for column in table.filter(like="-mean"):
            moved = state[process.species.index(column[:-5])] - table[column][0]
            assert_allclose(moved, table[column][1] - table[column][0], rtol=0.01)


@pytest.mark.parametrize("case", ["00019", "00030"])
def test_exact_paths_pass_the_suite(shared, case):
    """False alarms: below 100 × 7e-6 for the means, and about as rare for the variances."""
    folder = shared / "data/dsmts" / case
    process, start, params = jp.read_sbml(next(folder.glob("*.xml")))
    table = pd.read_csv(next(folder.glob("*results.csv")))[1:]
    paths = jp.simulate(
        process,
        start,
        table["time"].to_numpy(),
        params=params,
        key=jax.random.key(5),
        replicates=10_000,
    )
    for index, name in enumerate(process.species):
        scaled = (paths.populations[..., index] - table[f"{name}-mean"].to_numpy()) / table[
            f"{name}-sd"
        ].to_numpy()
        assert np.abs(100 * scaled.mean(axis=0)).max() < 4.5
        assert np.abs(np.sqrt(5000) * ((scaled**2).mean(axis=0) - 1)).max() < 5


FORMULAS = {
    "X / 8 - 1/3 + -k": 1.5 - 1 / 3 - 0.5,
    "X^k + X^2 + X^-1 + 2^X": 12**0.5 + 144 + 1 / 12 + 4096,
    "sqrt(X) + root(3, -X)": 12**0.5 - 12 ** (1 / 3),
    "log10(X) + log(2, X) + ln(X)": reference.log10(12) + reference.log2(12) + reference.log(12),
    "factorial(X) + floor(-k) + 10 * ceil(k) + abs(-k)": 479001600 - 1 + 10 + 0.5,
    "rem(-X, 5) + 10 * quotient(-X, 5) + min(X, k, 3) * max(X, k)": -2 - 20 + 6,
    "piecewise(1, X < 3, 2, and(X > 3, time >= 2), 3) + piecewise(10, X == 1, 20)": 22,
    "xor(true, true, true) + 2 * or(false, X != 12) + 4 * not(false) + 8 * lt(1, X, 13)": 13,
    "implies(X > 20, false) + 2 * (X <= 12)": 3,
    "sin(pi * time / 4) + exp(k) + exponentiale": 1 + reference.exp(0.5) + reference.e,
    "sec(k) + coth(k) + arccot(2) + arcsech(k)": 1 / np.cos(0.5)
    + 1 / np.tanh(0.5)
    + np.arctan(0.5)
    + np.arccosh(2),
    '<cn type="rational">1<sep/>4</cn>': 0.25,
    '<cn type="e-notation">3<sep/>-1</cn>': 0.3,
    "<apply><plus/><apply><times/></apply><apply><plus/></apply></apply>": 1,
    "avogadro / 1e23": 6.02214179,
}


def test_formulas_in_numpy_and_in_jax(read):
    reactions = "".join(reaction(law, f"r{i}") for i, law in enumerate(FORMULAS))
    with pytest.warns(jp.JaxpopWarning, match="'r5' are negative.*reversible='true'"):
        process, start, params = read(model(Reactions=reactions))
    expected = list(FORMULAS.values())
    assert_allclose(jax.jit(process.rates)(np.array([12.0]), params, 2.0), expected, rtol=1e-14)
    in_numpy = [run(event.rate.program, np, start, params, 2.0) for event in process.events]
    assert_allclose(in_numpy, expected, rtol=1e-14)


def test_every_operator_is_known_to_libsbml():
    from jaxpop.process.sbml.formulas import Formulas

    assert set(Formulas({})._operators.values()) == set(operations(np)) - {"above", "below"}


def test_concentrations_sizes_and_local_parameters(read):
    local = '<listOfLocalParameters><localParameter id="k" value="7"/></listOfLocalParameters>'
    process, start, params = read(
        model(
            Species=species("X", 'initialConcentration="3"', amount="false"),
            Parameters=parameter("k", 0.5) + parameter("twice"),
            Rules=rule("twice", "2 * k"),
            Reactions=reaction("k * X^2 * cell + twice", takes=[("X", 2), ("X", 1)], local=local),
        )
    )
    assert (start, params) == ({"X": 12}, {"cell": 4, "k": 0.5, "decay.k": 7})
    assert process.events[0].change == {"X": -3}
    assert first_rate(process, start, params) == 7 * 9 * 4 + 1
    assert first_rate(process, start, params | {"cell": 2, "k": 1}) == 7 * 36 * 2 + 2


def test_functions_initial_assignments_and_boundary_species(read):
    process, start, params = read(
        model(
            FunctionDefinitions=function("hill", "lambda(X, k, X / (k + X))"),
            Species=species("X", "", amount="false") + species("food", boundary="true"),
            Parameters=parameter("k") + parameter("base", 2),
            InitialAssignments=assignment("X", "k + food") + assignment("k", "4 * base"),
            Reactions=reaction("hill(food, X)", takes=[("food", 0.5)], gives=[("X", 1)]),
        )
    )
    assert (start, params) == ({"X": 80, "food": 12}, {"cell": 4, "k": 8, "base": 2})
    assert process.events[0].change == {"X": 1}
    assert first_rate(process, start, params) == 12 / 32


def test_a_rule_for_a_species_is_reported_only_if_it_is_a_tally(read):
    text = model(
        "total + scaled + square",
        Species="".join(
            species(name, amount="false") for name in ("total", "X", "scaled", "square")
        ),
        Parameters=parameter("k", 2),
        Rules=rule("scaled", "k * X") + rule("total", "3 * X + 1 / cell") + rule("square", "X^2"),
    )
    with pytest.warns(jp.JaxpopWarning, match="'scaled', 'square' are not fixed"):
        process, start, params = read(text)
    assert start == {"total": 37, "X": 12}
    assert process.events[0].change == {"X": -1, "total": -3}
    assert first_rate(process, start, params) == 9.25 + 6 + 9


def test_a_linear_model_goes_to_the_linear_solvers_and_reads_equal_twice(read):
    process, start, params = read(model("piecewise(k * X^1 / cell, time < 1, 0)"))
    assert jp.linear.structure(process, start, params=params).coefficients[0, 0] == 0.125
    again = read(model("piecewise(k * X^1 / cell, time < 1, 0)"))[0]
    assert jax.tree.structure(again) == jax.tree.structure(process)


def level_2(law):
    document = libsbml.readSBMLFromString(model(law))
    assert document.setLevelAndVersion(2, 4, False)
    return libsbml.writeSBMLToString(document).replace(' reversible="false"', "")


def test_level_2_and_its_reversible_default(read):
    assert first_rate(*read(level_2("k * X"))) == 6
    with pytest.warns(jp.JaxpopWarning, match="'decay' are each split"):
        assert first_rate(*read(level_2("k * X - 1"))) == 6


def test_amounts_in_moles_draw_a_warning(read):
    with pytest.warns(jp.JaxpopWarning, match="in 'mole' but are read as numbers"):
        read(model().replace('"item"', '"mole"'))


NOTES = '<notes><p xmlns="http://www.w3.org/1999/xhtml">°C <b>x</b>\n</p></notes><annotation/>'


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16-be"),
        lambda text: text.replace("UTF-8", "ISO-8859-1").encode("cp1252"),
        lambda text: "\n " + text.replace("\n", "\r\n"),
        lambda text: text.replace("<ci> k", "<ci>\xa0k"),
        lambda text: text.split("\n", 1)[1],
        lambda text: text.replace('"item">', f'"item">{NOTES}'),
    ],
)
def test_however_the_file_was_saved(read, saved):
    assert first_rate(*read(saved(model()))) == 6


@pytest.mark.parametrize(
    "prose",
    [
        NOTES,
        '<notes>\n<body xmlns="http://www.w3.org/1999/xhtml"><p>a</p><notes/></body>\n</notes>',
        "<notes>bare <![CDATA[</notes>]]> text</notes><!-- <notes> -->",
        '<notes/><annotation xmlns:a="a"><a:b/><a:b/></annotation>',
    ],
)
def test_level_2_with_notes_on_every_part(read, prose):
    text = re.sub(r"<(model|reaction|kineticLaw)\b[^>]*>", rf"\g<0>{prose}", level_2("k * X"))
    text = re.sub(r"<(species|parameter)( [^>]*)/>", rf"<\1\2>{prose}</\1>", text)
    assert first_rate(*read(text)) == 6


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_an_error_keeps_its_line_after_what_is_dropped(read, newline):
    text = model(Parameters=parameter("k", "0,5")).replace('"item">', f'"item">{NOTES}')
    with pytest.raises(jp.InputError, match="Line 8 is not valid"):
        read(text.replace(" encoding", "\nencoding").replace("\n", newline))


@pytest.mark.parametrize("required", ["true", "false"])
def test_a_faulty_drawing_is_no_obstacle(read, required):
    package = "http://www.sbml.org/sbml/level3/version1/layout/version1"
    text = model().replace('level="3"', f'xmlns:a="{package}" a:required="{required}" level="3"')
    drawing = "<a:listOfLayouts><a:layout><a:unheardOf/></a:layout></a:listOfLayouts>"
    assert first_rate(*read(text.replace("</model>", f"{drawing}</model>"))) == 6


def test_individuals_per_unit_scales_the_start_the_laws_and_the_tallies(read):
    text = model(
        "cell * k * X^2 * food / (1 + X) + rest",
        Species=species("X", 'initialConcentration="0.03"', amount="false")
        + species("food", 'initialAmount="2.5"', boundary="true")
        + species("rest", amount="false"),
        Rules=rule("rest", "1 / cell - 2 * X"),
    ).replace('"item"', '"mole"')
    for size in (100, 1e12):
        with warnings.catch_warnings(action="error"):
            process, start, params = read(text, individuals_per_unit=size)
        assert start == {"X": 0.12 * size, "food": 2.5 * size, "rest": 0.76 * size}
        assert process.events[0].change == {"X": -1, "rest": 2}
        published = 4 * 0.5 * 0.03**2 * 2.5 / 1.03 + 0.19
        assert_allclose(first_rate(process, start, params), size * published, rtol=1e-14)
    with pytest.warns(jp.JaxpopWarning, match="'X' goes from 0.24 to 0"):
        read(text, individuals_per_unit=2)
    with pytest.raises(jp.InputError, match=r"'food' .* to below 3.6e\+15"):
        read(text, individuals_per_unit=1e16)


@pytest.mark.parametrize("size", [0, -1, np.nan, np.inf, "1000"])
def test_individuals_per_unit_is_a_positive_number(read, size):
    with pytest.raises(jp.InputError, match="must be a number above 0"):
        read(model(), individuals_per_unit=size)


PACKAGE = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
REFUSED = {
    r"Rate rules .*'k'": model(Rules=rule("k", "1", "rateRule")),
    "Algebraic rules": model(Rules=f"<algebraicRule>{math('k - 1')}</algebraicRule>"),
    "Constraints": model(Constraints=f"<constraint>{math('X > 0')}</constraint>"),
    "Conversion factors": model().replace('id="m"', 'id="m" conversionFactor="k"'),
    "'f', a stand-in": model("f(X)", FunctionDefinitions=function("f", "lambda(a, NaN)")),
    "Fast reactions": level_2("k").replace('fast="false"', 'fast="true"'),
    "without a kinetic law": model(Reactions='<reaction id="r" reversible="false"/>'),
    "Stoichiometries given by a formula": model(Rules=rule("n", "2")).replace(
        "<speciesReference", '<speciesReference id="n"'
    ),
    "'decay' uses delay": model("delay(X, 1)"),
    "'decay' uses rateOf": model("rateOf(X)"),
    "package 'comp'": model().replace('level="3"', f'{PACKAGE} level="3"'),
    "stoichiometry 0.5": model(Reactions=reaction(takes=[("X", 0.5)])),
    "no stoichiometry": model().replace('stoichiometry="1"', ""),
    "amount of 1e-18.*individuals_per_unit": model(Species=species("X", 'initialAmount="1e-18"')),
    "amount of -1": model(Species=species("X", 'initialAmount="-1"')),
    "'X' has no initial amount": model(Species=species("X", "")),
    "'X', which is constant": model(Species=species("X", constant="true")),
    "'Y', which is not a species": model(Reactions=reaction(takes=[("Y", 1)])),
    "'k' has no value": model(Parameters=parameter("k")),
    "'cell' has no size": model("cell").replace('size="4"', ""),
    "uses 'q', which the model does not define": model("q"),
    "calls 'f', which the model does not define": model("f(X)"),
    "2 arguments; it takes 1": model("f(X, X)", FunctionDefinitions=function("f", "lambda(a, a)")),
    "'k' is defined in terms of itself": model(Rules=rule("k", "k + 1")),
    "'X' is defined 2 times": model(Parameters=parameter("k", 1) + parameter("X", 1)),
    "gives <divide/> 1 arguments": model("<apply><divide/><ci>X</ci></apply>"),
    "Line 6 is not valid SBML": model(Parameters=parameter("k", "0,5")),
    "is not valid SBML": model("<apply><diff/><ci>X</ci></apply>"),
    "not well-formed XML": model()[:-30],
    "not SBML: it begins with <html>": "<html/>",
    "not SBML Level 2 or 3": model().replace('level="3"', 'level="1"'),
    "It is empty": "",
    "an archive": gzip.compress(model().encode()),
    "at least one species and one event": model(Reactions=""),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, message):
    with pytest.raises(jp.InputError, match=f"modèle.xml: .*{message}"):
        read(REFUSED[message])


def test_a_missing_file_or_text_in_place_of_a_path(tmp_path):
    with pytest.raises(jp.InputError, match="cannot be read"):
        jp.read_sbml(tmp_path / "absent.xml")
    with pytest.raises(jp.InputError, match="the path of a file"):
        jp.read_sbml(model())
