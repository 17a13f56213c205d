"""Reads a rig file's brian2 equations: only arithmetic, in units that agree.

brian2 runs its strings as Python, so it is given only what is written anew here from a checked
syntax tree. Each fault is raised as a ValueError that quotes its line.
"""

import ast
import contextlib
import difflib
import graphlib
import keyword
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from bioiface.cells.engines.brian_setup import load_brian2

FUNCTIONS = (
    *("exp", "expm1", "exprel", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh"),
    *("tanh", "abs", "sign", "floor", "ceil", "clip", "int"),
)
_OPERATORS = (
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UnaryOp, ast.UAdd, ast.USub),
    *(ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq, ast.BoolOp, ast.And, ast.Or, ast.Not),
)
_RESERVED = {"t", "dt", "i", "j", "N", "e", "pi", "inf", "xi", "lastspike", "not_refractory"}
_NAME = r"[A-Za-z][A-Za-z0-9_]*"
_EQUATION = re.compile(
    rf"(?:d(?P<state>{_NAME}) ?/ ?dt|(?P<name>{_NAME})) ?(?:=(?P<right>[^:]*))?:(?P<unit>[^:]*?)"
    r"(?P<flag>\(unless refractory\))?"
)
_STATEMENT = re.compile(rf"({_NAME}) ?([-+*/]?=)(?!=)(.*)")
_NUMBER_AND_UNIT = re.compile(r"^ *([-+]?[\d.]+(?:[eE][-+]?\d+)?)(?![eE][-+]?\d) *(?=[A-Za-z])")
_LARGEST_EXPONENT, _LONGEST_QUOTE = 100, 80


class Model(NamedTuple):
    """What a NeuronGroup takes."""

    equations: str
    threshold: str | None
    reset: str | None
    parameters: dict[str, Any]
    initial: dict[str, Any]
    places: dict[str, str]  # for each state variable, its line as a message names it


class _Line(NamedTuple):
    place: str
    name: str
    right: str | None
    unit: str
    is_differential: bool
    flag: str


def read_model(
    equations: str,
    threshold: str | None,
    reset: str | None,
    parameters: Mapping[str, str | float],
    initial: Mapping[str, str | float],
    is_refractory: bool = False,
) -> Model:
    brian2, scope, lines = load_brian2(), _Scope(), list(_lines(equations))
    values = {}
    for name, value in parameters.items():
        with _at(f"parameters.{name}", value):
            values[name] = scope.define(name, scope.quantity(value))
    constants = _Scope(values)
    scope.names |= {"I": 1.0 * brian2.amp, "t": 1.0 * brian2.second}
    lines = [line for line in lines if (line.name, line.right) != ("I", None)]
    for line in lines:
        with _blaming(line.place):
            scope.define(line.name, _unit(line.unit))
    text, uses = ["I : amp"], {}
    for line in lines:
        with _blaming(line.place):
            written, uses[line.name] = _equation(line, scope)
            text.append(written)
    states = {line.name: line.place for line in lines if line.is_differential or not line.right}
    _require_a_cell(lines, states, uses, scope)

    if threshold is not None:
        with _at("threshold", threshold):
            threshold, value = scope.read(threshold)
            if not isinstance(value, bool | np.bool_):
                raise ValueError("this is not a condition. Write one, as in v > -50*mV.")
    if reset is not None:
        if threshold is None:
            raise ValueError('reset needs a threshold, as in threshold = "v > -50*mV".')
        statements = list(_statements(reset, states, scope))
        # A v that moves on while refractory may fall back under the threshold by itself.
        if not is_refractory or any(line.name == "v" and line.flag for line in lines):
            _require_a_way_down(statements, threshold, _Scope(values))
        reset = "\n".join(statements)
    if "v" not in initial:
        raise ValueError('v has no starting value. Give one under [cell.initial], as v = "-70*mV".')
    starts = {}
    for name, value in initial.items():
        with _at(f"initial.{name}", value):
            _require_state(name, states)
            starts[name] = constants.names[name] = constants.quantity(value)
            _require_unit(starts[name], scope.names[name], name)
            if name == "v" and abs(starts[name]) > brian2.volt:
                raise ValueError("no cell starts past 1 volt. Write it in mV.")
    return Model("\n".join(text), threshold, reset, values, starts, states)


class _Scope:
    """The names that an expression may use, each with a value in its unit."""

    def __init__(self, names: Mapping[str, Any] | None = None) -> None:
        brian2 = load_brian2()
        self._functions = {name: getattr(brian2, name, None) for name in FUNCTIONS}
        self._functions |= {"abs": abs, "int": np.trunc, "sign": lambda x: np.sign(float(x))}
        self.names = {**brian2.core.namespace.DEFAULT_UNITS, "pi": math.pi, **(names or {})}

    def define(self, name: str, value: Any) -> Any:
        is_taken = name in self.names or name in _RESERVED or name in (*FUNCTIONS, "I")
        if is_taken or keyword.iskeyword(name) or not re.fullmatch(_NAME, name):
            raise ValueError(
                f"'{name}' is defined twice, is a name of brian2's own or is no plain name. "
                "Choose another."
            )
        self.names[name] = value
        return value

    def quantity(self, value: str | float) -> Any:
        """The value of "20*ms", "20 ms" or a plain number."""
        text = re.sub("[\u03a9\u2126]", "ohm", re.sub("[\u00b5\u03bc]", "u", str(value)))
        found = 1.0 * self.read(_NUMBER_AND_UNIT.sub(r"\1*", text))[1]
        if not (np.isrealobj(found) and np.isfinite(found)):
            raise ValueError("this is not a finite number.")
        return found

    def read(self, expression: str) -> tuple[str, Any]:
        """The expression written anew, and its value."""
        try:
            tree = ast.parse(" ".join(expression.split()), mode="eval").body
        except (SyntaxError, ValueError):
            raise ValueError(
                "this is not an expression. Check its brackets, and put * before a unit."
            ) from None
        self._check(tree)
        return ast.unparse(tree), self._value(tree)

    def _check(self, node: ast.AST) -> None:
        match node:
            case ast.Constant(value) if type(value) in (int, float):
                # Whole numbers have no bound, so a power of them could take for ever.
                node.value = float(value)  # type: ignore[arg-type]
            case ast.Name(name):
                self._require_known(name)
            case ast.BinOp(base, ast.Pow(), ast.Constant(int(exponent))):
                if exponent > _LARGEST_EXPONENT:
                    raise ValueError(f"a power may be {_LARGEST_EXPONENT} at most.")
                self._check(base)
            case ast.Call(ast.Name(name), arguments, []) if name in FUNCTIONS:
                for argument in arguments:
                    self._check(argument)
            case ast.Compare(_, [_], _):
                for child in ast.iter_child_nodes(node):
                    self._check(child)
            case _ if isinstance(node, _OPERATORS):
                for child in ast.iter_child_nodes(node):
                    self._check(child)
            case ast.BitXor():
                raise ValueError("write a power with **, not ^.")
            case _:
                raise ValueError(
                    f"'{_quoted(ast.unparse(node) or type(node).__name__)}' is not allowed. Use "
                    f"numbers, names, + - * / **, single comparisons and {', '.join(FUNCTIONS)}."
                )
        is_number = isinstance(node, ast.expr) and not _names_in(node) - set(FUNCTIONS)
        if is_number and not np.isfinite(self._value(node)):
            raise ValueError(f"{_quoted(ast.unparse(node))} is not a finite number.")

    def _require_known(self, name: str) -> None:
        if name.partition("_")[0] == "xi":
            raise ValueError("xi would not follow the run's seed. Use the key noise_pa for noise.")
        if name not in self.names:
            close = difflib.get_close_matches(name, self.names, n=1)
            fix = f"Did you mean '{close[0]}'?" if close else "Give it under [cell.parameters]."
            raise ValueError(f"'{_quoted(name)}' is not defined here. {fix}")

    def _value(self, checked: Any) -> Any:
        code = compile(ast.Expression(checked), "<equations>", "eval")
        with np.errstate(all="ignore"):
            return eval(code, {"__builtins__": {}}, self.names | self._functions)


def _names_in(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _lines(equations: str) -> Iterator[_Line]:
    """An equation may run over several lines, up to its unit."""
    started: list[tuple[int, str]] = []
    for number, line in enumerate(equations.split("\n"), start=1):
        if not (text := " ".join(line.partition("#")[0].split())):
            continue
        if started and re.match(rf"{_NAME}( ?/ ?dt)? ?(=(?!=)|:)", text):
            break
        started.append((number, text))
        if ":" in text:
            whole = " ".join(part for _, part in started)
            place = f'equations, line {started[0][0]}, "{_quoted(whole)}"'
            found = _EQUATION.fullmatch(whole)
            if not found or (found["state"] and found["right"] is None):
                raise ValueError(f"{place}: write dx/dt = ... : unit, x = ... : unit, or x : unit.")
            name, flag = found["state"] or found["name"], found["flag"] or ""
            yield _Line(place, name, found["right"], found["unit"], bool(found["state"]), flag)
            started = []
    if started:
        raise ValueError(
            f'equations, line {started[0][0]}, "{_quoted(started[0][1])}": it has no unit. '
            "End it with one, as in ': volt', or with ': 1'."
        )


def _unit(text: str) -> Any:
    if re.search(r"\w\s*\(", text):
        raise ValueError("the only flag allowed is (unless refractory).")
    unit = _Scope().read(text)[1]
    if float(unit) != 1:
        raise ValueError(f"{text.strip()} is not a base unit. Write volt, amp, siemens or 1, say.")
    return unit


def _equation(line: _Line, scope: _Scope) -> tuple[str, set[str]]:
    """The line written anew, and the names that it uses."""
    brian2, own = load_brian2(), scope.names[line.name]
    if line.flag and not line.is_differential:
        raise ValueError("only a differential equation can be (unless refractory).")
    unit = "1" if brian2.is_dimensionless(own) else ast.unparse(ast.parse(line.unit.strip()))
    if line.right is None:
        return f"{line.name} : {unit}", set()
    right, value = scope.read(line.right)
    left = f"d{line.name}/dt" if line.is_differential else line.name
    _require_unit(value, own / brian2.second if line.is_differential else own, left)
    return f"{left} = {right} : {unit} {line.flag}", _names_in(ast.parse(right))


def _require_a_cell(
    lines: list[_Line], states: dict[str, str], uses: dict[str, set[str]], scope: _Scope
) -> None:
    if "v" not in states:
        raise ValueError("equations: the membrane potential must be v, as in dv/dt = ... : volt.")
    with _blaming(states["v"]):
        if not load_brian2().have_same_dimensions(scope.names["v"], load_brian2().volt):
            raise ValueError("v is the membrane potential, so its unit must be volt.")
    if not any("I" in names for names in uses.values()):
        raise ValueError("equations: none uses I, the injected current in amp. Add it to dv/dt.")
    try:
        graphlib.TopologicalSorter({n: uses[n] for n in uses.keys() - states.keys()}).prepare()
    except graphlib.CycleError as error:
        line = next(line for line in lines if line.name in error.args[1])
        raise ValueError(f"{line.place}: {line.name} is defined by way of itself.") from None


def _statements(reset: str, states: dict[str, str], scope: _Scope) -> Iterator[str]:
    for number, line in enumerate(reset.split("\n"), start=1):
        for text in filter(None, map(str.strip, line.partition("#")[0].split(";"))):
            with _at(f"reset, line {number}", text):
                if not (found := _STATEMENT.fullmatch(" ".join(text.split()))):
                    raise ValueError("write an assignment, as in v = -70*mV or w += b.")
                name, operator, right = found.groups()
                _require_state(name, states)
                right, value = scope.read(right)
                _require_unit(value, 1 if operator in ("*=", "/=") else scope.names[name], name)
            yield f"{name} {operator} {right}"


def _require_a_way_down(statements: list[str], threshold: str, constants: _Scope) -> None:
    """Where constants alone decide it, a reset must not leave v past the threshold."""
    last = next((text for text in reversed(statements) if text.startswith("v ")), "")
    try:
        constants.names["v"] = constants.quantity(last.removeprefix("v = "))
        is_past = constants.read(threshold)[1]
    except ValueError:
        return
    if is_past:
        raise ValueError(
            f'reset, "{_quoted(last)}": that leaves v past the threshold, "{_quoted(threshold)}", '
            "so after one spike the cell would never stop firing. Lower the reset."
        )


def _require_state(name: str, states: dict[str, str]) -> None:
    if name not in states:
        raise ValueError(f"'{name}' is not one of the state variables: {', '.join(states)}.")


def _require_unit(value: Any, wanted: Any, name: str) -> None:
    brian2 = load_brian2()
    if not brian2.have_same_dimensions(value, wanted):
        has, needs = (_unit_name(brian2.get_dimensions(x)) for x in (value, wanted))
        raise ValueError(f"the right side is in {has}, and {name} needs {needs}. Check the units.")


def _unit_name(dimensions: Any) -> str:
    """brian2 would call a plain number's unit the radian."""
    return "no unit" if dimensions.is_dimensionless else repr(load_brian2().get_unit(dimensions))


def _at(key: str, text: object) -> contextlib.AbstractContextManager[None]:
    return _blaming(f'{key}, "{_quoted(str(text))}"')


@contextlib.contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except load_brian2().DimensionMismatchError as error:
        units = " and ".join(map(_unit_name, error.dims))
        raise ValueError(f"{place}: its units do not agree ({units}). Check each term.") from None
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    except (ArithmeticError, TypeError, RecursionError, MemoryError) as error:
        raise ValueError(f"{place}: this cannot be computed ({error}).") from None


def _quoted(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."
