"""Small SBML files written for the tests."""

import libsbml

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def math(formula):
    """MathML from infix text, or from the inside of a <math> element."""
    if formula.startswith("<"):
        return MATH.format(formula)
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>", 1)[1]


def species(name, value='initialAmount="12"', amount="true", boundary="false", constant="false"):
    return (
        f'<species id="{name}" compartment="cell" {value} hasOnlySubstanceUnits="{amount}" '
        f'boundaryCondition="{boundary}" constant="{constant}"/>'
    )


def parameter(name, value=None):
    given = "" if value is None else f'value="{value}"'
    return f'<parameter id="{name}" {given} constant="false"/>'


def rule(name, formula, kind="assignmentRule"):
    return f'<{kind} variable="{name}">{math(formula)}</{kind}>'


def function(name, formula):
    return f'<functionDefinition id="{name}">{math(formula)}</functionDefinition>'


def reaction(law="k * X", name="decay", takes=(("X", 1),), gives=(), local=""):
    def side(tag, pairs):
        references = "".join(
            f'<speciesReference species="{who}" stoichiometry="{number}" constant="true"/>'
            for who, number in pairs
        )
        return f"<{tag}>{references}</{tag}>" if references else ""

    return (
        f'<reaction id="{name}" reversible="false">'
        f"{side('listOfReactants', takes)}{side('listOfProducts', gives)}"
        f"<kineticLaw>{math(law)}{local}</kineticLaw></reaction>"
    )


def model(law="k * X", **lists):
    """X decays in a cell of size 4. Keywords such as `Species` replace or add a <listOf...>."""
    parts = {
        "Compartments": '<compartment id="cell" size="4" spatialDimensions="3" constant="true"/>',
        "Species": species("X"),
        "Parameters": parameter("k", 0.5),
        "Reactions": reaction(law),
    } | lists
    body = "\n".join(f"<listOf{name}>{text}</listOf{name}>" for name, text in parts.items())
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">\n'
        f'<model id="m" name="café" substanceUnits="item">\n{body}\n</model>\n</sbml>\n'
    )
