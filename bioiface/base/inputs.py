"""Takes a public call's arguments as a scientist has them, or refuses them with the cause.

That is numpy scalars and arrays, tuples, pandas columns, paths as text, neo signals and
quantities. A name's ending gives its unit: a quantity passed as `vm_mv` is converted to mV.
"""

import collections.abc as abc
import contextlib
import functools
import inspect
import itertools
import math
import numbers
import os
import re
import sys
import types
import typing
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from bioiface.base.errors import InputError

CallableT = TypeVar("CallableT", bound=Callable[..., Any])

_MAX_ITEMS = 1_000_000
_PLAIN = (str, int, float, bool, type(None))
_UNITS = {"pa": "pA", "mv": "mV", "v": "V", "s": "s", "ms": "ms", "us": "us", "hz": "Hz"}
_UNITS |= {"mohm": "megaohm", "pf": "pF", "ns": "nS"}
_LISTS = (list, tuple, abc.Sequence, abc.Iterable, abc.Collection)
_ARRAYS = ("ndarray", "NDArray", "ArrayLike")
_WORDS: dict[Any, str] = {
    **{int: "a whole number", float: "a number", bool: "True or False", str: "text"},
    **{Path: "a path", os.PathLike: "a path", type(None): "None", abc.Callable: "a function"},
    **dict.fromkeys(_LISTS, "a list"),
    **dict.fromkeys((dict, abc.Mapping), "a dict"),
}


class _UnfitError(Exception):
    """A value is not of the kind that one annotation asks for."""


def checked(target: CallableT) -> CallableT:
    """Make a function, or a class's constructor, convert each argument to its annotation."""
    function = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]

    @functools.wraps(function)
    def call(*values: Any, **named: Any) -> Any:
        positions, hints = _parameters(function)
        given = dict(zip(positions, values, strict=False))
        if "rate_hz" in hints and "vm_mv" in hints:
            _require_own_rate(given | named)
        for arguments in (given, named):
            for name, value in arguments.items():
                hint = hints.get(name, object)
                if hint is object or _is_exactly(value, hint):
                    continue
                try:
                    arguments[name] = _convert(value, hint, name)
                except _UnfitError:
                    raise InputError(
                        f"{target.__name__}: {name} = {_shown(value)} cannot be used. "
                        f"Give {_describe(hint)}."
                    ) from None
        return function(*given.values(), *values[len(positions) :], **named)

    if isinstance(target, type):
        target.__init__ = call  # type: ignore[misc]
        return target
    return typing.cast(CallableT, call)


def plain(value: Any, name: str = "") -> Any:
    """A value as a TOML file would give it, in the unit of `name`. A matrix stays an array."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(held, str(key)) for key, held in value.items()}
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    value = _without_unit(value, name)
    if hasattr(value, "tolist") and getattr(value, "ndim", 1) < 2:
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(held, name) for held in _listed(value, name)]
    return value


def as_array(value: Any, name: str, kinds: str = "f") -> Any:
    """An array in the unit of `name`, of floats; or of any of numpy's `kinds`, as given.

    A signal of one channel, as neo holds it, becomes one row of samples.
    """
    import numpy as np

    if type(value) is np.ndarray and value.dtype.kind in kinds and value.shape[1:] != (1,):
        return value
    if hasattr(value, "load") and hasattr(value, "sampling_rate"):
        value = value.load()
    value = _without_unit(value, name)
    if isinstance(value, list | tuple) and value and type(value[0]) not in _PLAIN:
        value = [_without_unit(held, name) for held in value]
    try:
        if np.ma.isMaskedArray(value):
            value = (value * 1.0).filled(np.nan)
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name}: its rows differ in length. Give an array of numbers.") from None
    if array.dtype.kind not in kinds + "biuf":
        held = "complex numbers" if array.dtype.kind == "c" else _shown(value)
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise InputError(f"{name}: {held} cannot be used. Give an array of {wanted}.")
    if array.shape[1:] == (1,) and name.endswith(("_mv", "_pa")):
        array = array[:, 0]
    return array if array.dtype.kind in kinds else array.astype(float)


def require_rate(rate_hz: float) -> None:
    """Refuse a rate in kHz, a sampling interval, and what is no number."""
    if not 100 <= rate_hz <= 1e7:
        raise InputError(f"rate_hz is {rate_hz:g}. Give the samples per second, as in 20_000.")


def _without_unit(value: Any, name: str) -> Any:
    """The magnitude of a quantity, of neo's or brian2's, in the unit that `name` ends with."""
    library = type(value).__module__.partition(".")[0]
    if library in ("pint", "astropy"):
        raise InputError(f"{name}: units of {library} are not read. Give plain numbers.")
    if not hasattr(value, "dimensionality") and not (library == "brian2" and hasattr(value, "dim")):
        return value
    import numpy as np
    import quantities as pq

    if library == "brian2":
        bases = ("m", "kg", "s", "A", "K")
        si = "*".join(f"{base}**{value.dim.get_dimension(base):g}" for base in bases)
        value = pq.Quantity(np.asarray(value), si)
    is_ratio = "_per_" in name or name.startswith("scale_to")
    unit = "" if is_ratio else _UNITS.get(name.rpartition("_")[2], "")
    try:
        factor = float(pq.Quantity(1.0, value.units).rescale(unit or "dimensionless"))
    except ValueError:
        fix = f"Give it in {unit}, or a unit that converts to it." if unit else "Give it no unit."
        raise InputError(f"{name}: its unit is {value.dimensionality}. {fix}") from None
    # quantities takes a nanoampere for 1000.0000000000001 pA.
    return np.asarray(value) * float(f"{factor:.14g}")


def _require_own_rate(given: Mapping[str, Any]) -> None:
    """A neo signal knows its rate, and any other would put its spikes at wrong times."""
    rate_hz = plain(given.get("rate_hz"), "rate_hz")
    for name, value in given.items():
        if hasattr(value, "sampling_rate") and isinstance(rate_hz, int | float):
            own_hz = plain(value.sampling_rate, "rate_hz")
            if not math.isclose(own_hz, rate_hz, rel_tol=1e-6):
                raise InputError(
                    f"rate_hz is {rate_hz:g}, and {name} was sampled at {own_hz:g} Hz. "
                    "Give the signal's own sampling_rate."
                )


@functools.cache
def _parameters(function: Any) -> tuple[list[str], dict[str, Any]]:
    """The positional names, and the annotations that can be resolved at run time."""
    positions: list[str] = []
    hints: dict[str, Any] = {}
    names, package = dict(vars(sys.modules[function.__module__])), sys.modules["bioiface"]
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            positions.append(name)
        if parameter.annotation is not parameter.empty:
            # A public class that the module imports only for the type checker.
            for word in re.findall(r"\b[A-Z]\w+", str(parameter.annotation)):
                if isinstance(parameter.annotation, str) and word in package.__all__:
                    names.setdefault(word, getattr(package, word))
            alone = types.SimpleNamespace(__annotations__={name: parameter.annotation})
            with contextlib.suppress(NameError):
                hints |= typing.get_type_hints(alone, names)
    return positions, hints


def _is_exactly(value: Any, hint: Any) -> bool:
    """The quick way for what needs no change: a task makes its slots anew between trials."""
    if type(value) is tuple and getattr(hint, "__origin__", None) is tuple:
        return hint.__args__[-1] is ... and all(type(held) is hint.__args__[0] for held in value)
    return type(value) is hint


def _convert(value: Any, hint: Any, name: str) -> Any:
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if kind in (typing.Union, types.UnionType):
        return _convert_to_any(value, hint, name)
    if hint is Any:
        return plain(value, name)
    if kind in (int, float, bool, str, Literal):
        return _scalar(plain(value, name), kind, parts)
    if kind in (Path, os.PathLike):
        if not isinstance(value, str | os.PathLike) or "\0" in os.fsdecode(value):
            raise _UnfitError
        return Path(os.path.expanduser(os.fsdecode(value)))  # noqa: PTH111 (Path's may raise)
    if kind in (dict, abc.Mapping) and isinstance(value, Mapping):
        key_hint, held_hint = parts or (Any, Any)
        keys = map(str, value) if key_hint is str else value
        return {
            k: _convert(v, held_hint, str(k)) for k, v in zip(keys, value.values(), strict=True)
        }
    if kind in _LISTS:
        return _convert_items(_without_unit(value, name), kind, parts, name)
    if getattr(kind, "__name__", "") in _ARRAYS:
        return _convert_array(value, repr(hint), name)
    is_class = isinstance(kind, type) and not getattr(kind, "_is_protocol", False)
    if is_class and not isinstance(value, kind):
        raise _UnfitError
    return value


def _convert_to_any(value: Any, hint: Any, name: str) -> Any:
    options = get_args(hint)
    if "_SupportsArray" in repr(options[:2]):
        return _convert_array(value, "", name)
    if value is None and type(None) in options:
        return None
    needs_care = isinstance(value, str) and (value.startswith("~") or "\0" in value)
    if needs_care and Path in options:
        options = (Path,)
    # An array comes last, since it has its own words for what it refuses.
    for option in sorted(options, key=lambda o: getattr(o, "__name__", "") in _ARRAYS):
        with contextlib.suppress(_UnfitError):
            return _convert(value, option, name)
    raise _UnfitError


def _convert_array(value: Any, annotation: str, name: str) -> Any:
    if "complex" in annotation:
        return as_array(value, name, "fc")
    is_real = "float" in annotation or name.rpartition("_")[2] in _UNITS
    return as_array(value, name, "f" if is_real else "biufc")


def _scalar(value: Any, kind: Any, choices: tuple[Any, ...]) -> Any:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if kind is Literal and type(value) in _PLAIN and value in choices:
        return value
    if kind is str and isinstance(value, str):
        return value
    if kind is bool and type(value) in _PLAIN and value in (0, 1, None):
        return bool(value)
    if kind is float and is_number and not (isinstance(value, int) and abs(value) > 1e308):
        return value if isinstance(value, int) else float(value)
    if kind is int and is_number and value % 1 == 0:
        return int(value)
    raise _UnfitError


def _convert_items(value: Any, kind: Any, parts: tuple[Any, ...], name: str) -> Any:
    is_one = isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", 1) == 0
    if is_one or not isinstance(value, abc.Iterable):
        raise _UnfitError
    items = _listed(value, name)
    hints = parts if kind is tuple and parts and ... not in parts else None
    if hints and len(hints) != len(items):
        raise _UnfitError
    each = hints or itertools.repeat(parts[0] if parts else Any)
    converted = list(map(_convert, items, each, itertools.repeat(name)))
    return tuple(converted) if kind is tuple else converted


def _listed(values: Any, name: str) -> list[Any]:
    items = list(itertools.islice(values, _MAX_ITEMS + 1))
    if len(items) > _MAX_ITEMS:
        raise InputError(f"{name}: holds over {_MAX_ITEMS:,} values. Give fewer.")
    return items


def _shown(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."


def _describe(hint: Any) -> str:
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if kind in (typing.Union, types.UnionType):
        return ", or ".join(dict.fromkeys(map(_describe, parts)))
    if kind is Literal:
        return " or ".join(map(repr, parts))
    if kind in _LISTS and parts and parts[0] in _WORDS:
        return f"a list, each item {_describe(parts[0])}"
    if kind in (dict, abc.Mapping) and parts and get_origin(parts[1]) in _LISTS:
        return f"a dict (for each key, give {_describe(parts[1])})"
    return _WORDS.get(kind) or f"a {getattr(kind, '__name__', kind)}"
