"""From libsbml's syntax trees to programs, with rules and function definitions written out."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxpop.process.sbml import limits
from jaxpop.process.sbml.document import import_libsbml
from jaxpop.process.sbml.program import LEAVES, Program, Steps, operations
from jaxpop.support.errors import InputError
from jaxpop.support.limits import check_limit


class Formulas(Steps):
    """One pool of steps for all of a model's formulas.

    Attributes:
        meanings: For each global symbol, what builds its value when it is first used.
    """

    def __init__(self, functions: Mapping[str, Any]) -> None:
        super().__init__()
        self.meanings: dict[str, Callable[[], int]] = {}
        self._functions = functions
        self._known: dict[Any, int | None] = {}  # None while it is being built
        self._depth = self._work = 0
        self._libsbml = libsbml = import_libsbml()
        self._operators = {
            getattr(libsbml, constant): name
            for name in operations(np)
            for kind in ("", "FUNCTION_", "LOGICAL_", "RELATIONAL_")
            if hasattr(libsbml, constant := f"AST_{kind}{name.upper()}")
        }
        self._constants = {
            libsbml.AST_CONSTANT_E: math.e,
            libsbml.AST_CONSTANT_PI: math.pi,
            libsbml.AST_CONSTANT_TRUE: 1.0,
            libsbml.AST_CONSTANT_FALSE: 0.0,
            libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # as SBML Level 3 fixes it
        }

    def symbol(self, name: str, owner: str) -> int:
        """The value of a global symbol."""
        if name not in self.meanings:
            raise InputError(f"{owner} uses {name[:80]!r}, which the model does not define.")
        return self._once(name, name, self.meanings[name])

    def translate(self, node: Any, owner: str, local: Mapping[str, int] | None = None) -> int:
        """The value of a formula, in which `local` names hide the global ones."""
        if node is None:
            raise InputError(f"{owner} has no formula. Give it one.")
        self._spend(1)
        self._depth += 1
        check_limit(
            self._depth,
            limits.NESTING,
            f"{owner}, with its rules and functions written out, is nested {{}} deep or more",
            "Flatten it, or define each rule before it is used.",
        )
        place = self._translate(node, owner, local or {})
        self._depth -= 1
        return place

    def program(self, last: int) -> Program:
        """The steps that one value needs, renumbered."""
        program = super().program(last)
        self._spend(sum(1 if name in LEAVES else len(operands) for name, operands in program))
        return program

    def _translate(self, node: Any, owner: str, local: Mapping[str, int]) -> int:
        kind, libsbml = node.getType(), self._libsbml
        if kind in self._constants:
            return self.add("number", self._constants[kind])
        if node.isNumber():
            return self.add("number", _number(node, libsbml))
        if kind == libsbml.AST_NAME_TIME:
            return self.add("time", None)
        if kind == libsbml.AST_NAME:
            name = (node.getName() or "").strip()  # libsbml leaves no-break spaces
            return local[name] if name in local else self.symbol(name, owner)
        if kind != libsbml.AST_FUNCTION and kind not in self._operators:
            by_kind = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
            name = by_kind.get(kind) or node.getName() or "an unknown operator"
            raise InputError(f"{owner} uses {name[:80]}, which is not supported. Rewrite it.")
        operands = tuple([self.translate(child, owner, local) for child in self._operands(node)])
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName() or "", operands, owner)
        name = self._operators[kind]
        if name in ("root", "log") and len(operands) == 1:
            operands = (self.add("number", 2.0 if name == "root" else 10.0), *operands)
        if len(operands) not in operations(np)[name][1]:
            raise InputError(f"{owner} gives <{name}/> {len(operands)} arguments. Correct it.")
        return self.add(name, operands)

    def _operands(self, node: Any) -> list[Any]:
        """Its children. libsbml nests a long sum or product to the left, which is undone here."""
        kind, later = node.getType(), []
        while self._operators.get(kind) in ("plus", "times") and node.getNumChildren() == 2:
            if node.getChild(0).getType() != kind:
                break
            later.append(node.getChild(1))
            node = node.getChild(0)
        return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]

    def _call(self, name: str, operands: tuple[int, ...], owner: str) -> int:
        if name not in self._functions:
            raise InputError(f"{owner} calls {name[:80]!r}, which the model does not define.")
        function = self._functions[name]
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(operands):
            raise InputError(
                f"{owner} gives {name!r} {len(operands)} arguments; it takes {len(names)}."
            )
        body = function.getBody()
        if body is not None and body.isNaN():
            raise InputError(
                f"{owner} calls {name!r}, a stand-in for one program's own function, such as "
                "rateOf or a random draw, which is not supported. Rewrite it."
            )
        local = dict(zip(names, operands, strict=True))
        return self._once(
            (name, operands), name, lambda: self.translate(body, f"Function {name!r}", local)
        )

    def _once(self, key: Any, name: str, build: Callable[[], int]) -> int:
        if key not in self._known:
            self._known[key] = None
            self._known[key] = build()
        place = self._known[key]
        if place is None:
            raise InputError(f"{name!r} is defined in terms of itself. Break the circle.")
        return place

    def _spend(self, work: int) -> None:
        self._work += work
        check_limit(
            self._work,
            limits.OPERATIONS,
            "Its formulas, with rules and functions written out, take {} operations or more",
            "Simplify them.",
        )


def _number(node: Any, libsbml: Any) -> float:
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
        return float(f"{np.format_float_positional(node.getMantissa())}e{node.getExponent()}")
    return float(node.getValue())
