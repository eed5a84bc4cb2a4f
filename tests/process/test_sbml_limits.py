"""Each limit is met in a process of its own, which a crash, 1 GB more or 60 CPU seconds ends."""

import json
import subprocess
import sys

import pytest

from jaxpop.process.sbml import limits
from tests.process.sbml_text import function, model, parameter, reaction, rule, species

pytest.importorskip("resource", reason="needs the operating system's resource limits")

READ_ALL = """
import json, pathlib, resource, sys
import libsbml
from jaxpop import InputError, read_sbml
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
status = pathlib.Path("/proc/self/statm")
if status.exists():
    most = int(status.read_text().split()[0]) * resource.getpagesize() + 2**30
    resource.setrlimit(resource.RLIMIT_AS, (most, most))
def outcome(path):
    try:
        return f"read {len(read_sbml(path)[0].events)} reactions"
    except InputError as error:
        return str(error)
print(json.dumps([outcome(path) for path in sys.argv[1:]]))
"""


def long_sum(terms):
    return f"<apply><plus/>{'<ci>X</ci>' * terms}</apply>"


def nested(depth):
    return "<apply><minus/>" * depth + "<ci>X</ci>" + "</apply>" * depth


def doubling_functions():
    calls = [function(f"f{i + 1}", f"lambda(a, f{i}(a + 1) + f{i}(a * a))") for i in range(40)]
    return model("f40(X)", FunctionDefinitions=function("f0", "lambda(a, a)") + "".join(calls))


def chain_of_rules(order):
    names = [f"p{i}" for i in range(300)]
    rules = [
        rule(name, f"{before} + {before}")
        for before, name in zip(["X", *names], names, strict=False)
    ]
    return model("p299", Parameters="".join(map(parameter, names)), Rules="".join(rules[::order]))


def entities():
    laughs = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(12))
    return (
        model()
        .replace("<sbml", f'<!DOCTYPE sbml [<!ENTITY e0 "ha">{laughs}]><sbml')
        .replace("café", "&e12;")
    )


def many_reactions(count):
    one = reaction()
    return model(Reactions="".join(one.replace("decay", f"r{i}") for i in range(count)))


def reversible_tower():
    names = [f"p{i}" for i in range(40)]
    rules = [rule(name, f"{x} * {x}") for x, name in zip(["X", *names], names, strict=False)]
    text = model("p39 - 1", Parameters="".join(map(parameter, names)), Rules="".join(rules))
    return text.replace('reversible="false"', 'reversible="true"')


def annotated(text):
    return model().replace('"item">', f'"item"><annotation>{text}</annotation>')


CASES = {
    "bytes or more; the limit is 20,000,000.": lambda: model() + " " * limits.FILE_BYTES,
    "101 elements deep; the limit is 100.": lambda: model(nested(200_000)),
    "Line 3 is nested 101": lambda: annotated("<a>" * 200_000 + "</a>" * 200_000),
    "elements or more; the limit is 5,000.": lambda: model(long_sum(500_000)),
    "elements; the limit is 300,000.": lambda: model(Reactions=reaction(long_sum(4000)) * 80),
    "components; the limit is 60,000.": lambda: model(
        Parameters="<parameter/>" * limits.COMPONENTS
    ),
    "attributes; the limit is 200,000.": lambda: model(
        Parameters='<x a="" b="" c="" d=""/>' * 55_000
    ),
    "attributes; the limit is 100.": lambda: model().replace(
        'id="m"', " ".join(f'xmlns:a{i}="u{i}"' for i in range(200_000))
    ),
    "2,001 species; the limit is 2,000.": lambda: model(
        Species="".join(species(f"s{i}") for i in range(2001))
    ),
    "5,001 reactions; the limit is 5,000.": lambda: many_reactions(limits.REACTIONS + 1),
    "operations or more; the limit is 300,000.": doubling_functions,
    "deep or more; the limit is 100.": lambda: chain_of_rules(-1),
    "too intricate to split": reversible_tower,
    "has a DOCTYPE": entities,
    "not valid SBML": lambda: model(Parameters='<parameter a="" b="" c=""/>' * 59_000),
    "read 5000 reactions": lambda: many_reactions(limits.REACTIONS),
    "read 1 reactions (a long sum)": lambda: model(long_sum(limits.FORMULA_ELEMENTS - 2)),
    "read 1 reactions (deep)": lambda: model(nested(limits.NESTING - 10)),
    "read 1 reactions (rules in order)": lambda: chain_of_rules(1),
    "read 1 reactions (annotated)": lambda: annotated("<a/>" * 500_000),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sbml")
    paths = [folder / f"{index}.xml" for index in range(len(CASES))]
    for path, text in zip(paths, CASES.values(), strict=True):
        path.write_text(text(), encoding="utf-8")
    command = [sys.executable, "-c", READ_ALL, *map(str, paths)]
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr
    return dict(zip(CASES, json.loads(finished.stdout), strict=True))


@pytest.mark.parametrize("expected", CASES)
def test_files_within_the_limits_are_read_and_those_past_them_refused(outcomes, expected):
    assert expected.split(" (")[0] in outcomes[expected]
