"""Settings files: TOML in, a validated and frozen model out, or one clear message."""

import contextlib
import difflib
import functools
import inspect
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, model_validator
from pydantic_core import ErrorDetails

from bioiface.base.errors import InputError
from bioiface.base.files import read_text
from bioiface.base.inputs import plain

MAX_SETTINGS_BYTES = 1_000_000
_MAX_PROBLEMS_SHOWN = 5
_FILE_KINDS = {"task": "a protocol", "kind": "a rig file"}
# These name a class, whose own spelling is the key's default.
_NAMING_KEYS = ("task", "kind", "model")
_STRINGS_AND_COMMENTS = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"""|\Z)|"(?:\\.|[^"\\\n])*+"?|#[^\n]*+|'''
    r"""'''.*?(?:'''|\Z)|'[^'\n]*+'?""",
    re.DOTALL,
)
# tomllib's time and memory grow with the square of a key's depth.
_MAX_KEY_PARTS, _MAX_WORD = 16, 400
_OUTSIZE = re.compile(rf"(?:\.[^.=,\n]*+){{{_MAX_KEY_PARTS}}}|\b\w{{{_MAX_WORD}}}")
_SYNTAX_HINTS = (
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point, as in 1.5."),
    (r"[“”‘’„]", 'Use straight quotes (").'),
    (r"[−–]\s*\d", "Use the keyboard's minus sign (-)."),
    (r"\[.*;", "Separate a list's values with commas."),
    (r'=\s*".*\\', "Put a Windows path in single quotes, as in 'C:\\data'."),
    (r"=\s*[-+]?[\d.]+\s*[A-Za-zµΩ%]", "Leave the unit out: it is in the key's name."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[A-Za-z]", 'Put text in quotes, as in "memory".'),
)


class Settings(BaseModel):
    """A table of a settings file. A validator raises ValueError with the cause and the fix.

    Examples
    --------
    >>> class Pulses(bioiface.Settings):
    ...     height_pa: float = 100.0
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _as_a_file_gives_them(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        values = plain(values)
        for name, field in cls.model_fields.items():
            if get_origin(field.annotation) is tuple and isinstance(values.get(name), list):
                values[name] = tuple(values[name])
        return values

    @model_validator(mode="before")
    @classmethod
    def _choices_in_any_case(cls, values: Any) -> Any:
        return _respelt(values, cls)


def _respelt(values: Any, annotation: Any) -> Any:
    """A table in which each choice, as in terminals = "RSE", is spelt as the model spells it."""
    if not isinstance(values, dict):
        return values
    respelt = dict(values)
    for key, spellings in _spellings(annotation).items():
        if isinstance(value := values.get(key), str):
            respelt[key] = spellings.get(value.casefold(), value)
    # A union picks its member by a key, before any member has seen the table.
    for key, field in getattr(annotation, "model_fields", {}).items():
        if isinstance(values.get(key), dict):
            for member in _members(field.annotation):
                if isinstance(member, type) and issubclass(member, Settings):
                    respelt[key] = _respelt(respelt[key], member)
    return respelt


@functools.lru_cache(maxsize=256)
def _spellings(model: type[BaseModel]) -> dict[str, dict[str, str]]:
    found = {}
    for key, field in model.model_fields.items():
        choices = [*_members(field.annotation), field.default if key in _NAMING_KEYS else None]
        if words := {word.casefold(): word for word in choices if isinstance(word, str)}:
            found[key] = words
    return found


def _members(annotation: Any) -> Iterator[Any]:
    """The classes and literal values that an annotation allows."""
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _members(argument)
    else:
        yield annotation


SettingsT = TypeVar("SettingsT", bound=BaseModel)
ChoiceT = TypeVar("ChoiceT")


class Difference(NamedTuple):
    """A setting, by its dotted key, and its two values. None stands for one that is not set."""

    key: str
    old: Any
    new: Any

    def __str__(self) -> str:
        return f"{self.key} was {self.old!r} and is now {self.new!r}"


def differences(
    before: Mapping[str, Any], now: Mapping[str, Any], ignore: Collection[str] = (), at: str = ""
) -> Iterator[Difference]:
    """Each setting that differs, but for the dotted keys and whole tables in `ignore`."""
    for key in dict.fromkeys([*before, *now]):
        old, new = before.get(key), now.get(key)
        if old == new or at + key in ignore:
            continue
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            yield from differences(old, new, ignore, f"{at}{key}.")
        else:
            yield Difference(at + key, old, new)


def changes_since(
    stored: Mapping[str, Any], now: BaseModel, ignore: Collection[str] = ()
) -> list[Difference]:
    """How `now` differs from stored settings, where a key added since takes its default."""
    with contextlib.suppress(ValidationError):
        stored = type(now).model_validate(stored).model_dump(mode="json")
    return list(differences(stored, now.model_dump(mode="json"), ignore))


def read_toml(path: Path) -> dict[str, Any]:
    # Text pasted from a web page or a PDF brings no-break spaces.
    text = read_text(path, MAX_SETTINGS_BYTES).replace("\u00a0", " ")
    if _OUTSIZE.search(_STRINGS_AND_COMMENTS.sub("_", text)):
        raise InputError(
            f"{path}: holds a key of over {_MAX_KEY_PARTS} dotted parts, or a word or number of "
            f"{_MAX_WORD} characters, which no settings file does. Check that it is the right file."
        )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}. {_syntax_hint(text, error)}") from None


def _syntax_hint(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()[:120]
    hints = (hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line))
    fix = next(hints, "Each line must be key = value, a [section] or a # comment.")
    return f"The line reads {line!r}. {fix}" if line else fix


def choose(
    choices: Mapping[str, ChoiceT], key: str, values: Mapping[str, Any], source: str | Path
) -> ChoiceT:
    """The choice that a file makes with `key`, which decides what its other keys may be."""
    value = values.get(key)
    if isinstance(value, str):
        if value in choices:
            return choices[value]
        if alike := [name for name in choices if name.casefold() == value.casefold()]:
            return choices[alike[0]]
    _refuse_other_file(values, [key], source)
    cause = f"'{key}' is missing" if value is None else f"{key} = {value!r} is not known"
    if value is None and (misspelt := difflib.get_close_matches(key, list(values), n=1)):
        cause += f" (is '{misspelt[0]}' misspelt?)"
    listed = ", ".join(f'"{name}"' for name in choices)
    raise InputError(f"{source}: {cause}. Start the file with {key} = one of {listed}.")


def _refuse_other_file(
    values: Mapping[str, Any], own_keys: Collection[str], source: str | Path
) -> None:
    marks = [key for key in _FILE_KINDS if key in values]
    if marks and not any(key in own_keys for key in marks):
        raise InputError(
            f"{source}: this looks like {_FILE_KINDS[marks[0]]}, since it sets '{marks[0]}', "
            "and another kind of file goes here. --help shows which."
        ) from None


def validate(model: type[SettingsT], values: Mapping[str, Any], source: str | Path) -> SettingsT:
    """Build `model` from `values`; `source` names their origin in the error."""
    try:
        return model.model_validate(values, context=source)
    except ValidationError as error:
        _refuse_other_file(values, model.model_fields, source)
        # A misspelt key comes first, since it often explains a missing one.
        details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        problems = dict.fromkeys(_explain(model, detail) for detail in details[:100])
        raise InputError(f"{source}: {' '.join(list(problems)[:_MAX_PROBLEMS_SHOWN])}") from None


def folder_of(info: ValidationInfo) -> Path:
    """Where a file name in the settings counts from: their file's folder, or the working one."""
    return info.context.parent if isinstance(info.context, Path) else Path()


_FORMS = {"dictionary": "a table, as in { name = ... }", "list": "a list, in [ ]"}


def _explain(model: type[BaseModel], detail: ErrorDetails) -> str:
    keys = list(_dotted_keys(model))
    names = {part for key in keys for part in key.split(".")}
    if detail["type"] == "extra_forbidden":
        *sections, name = map(str, detail["loc"])
        return _explain_unknown([part for part in sections if part in names], name, keys)
    # The location also holds list positions and the names of a union's members.
    key = ".".join(str(part) for part in detail["loc"] if part in names)
    if detail["type"] == "missing":
        return f"'{key}' is missing: add it."
    if detail["type"] == "value_error":
        reason = str(detail["ctx"]["error"])
        return f"{key}: {reason}" if key else reason
    reason = detail["msg"].replace("Input should", "it should")
    if detail["type"] == "model_type":
        reason = f"it should be a section, headed [{key}]"
    for kind, form in _FORMS.items():
        reason = reason.replace(f"a valid {kind}", form)
    return f"{key} = {repr(detail['input'])[:60]} is not allowed: {reason[0].lower()}{reason[1:]}."


def _explain_unknown(sections: list[str], name: str, keys: list[str]) -> str:
    section = ".".join(sections)
    places = [key.rpartition(".") for key in keys]
    siblings = list(dict.fromkeys(leaf for parent, _, leaf in places if parent == section))
    homes = [parent for parent, _, leaf in places if leaf == name and parent != section]
    if homes:
        fix = f"It belongs {f'under [{homes[0]}]' if homes[0] else 'above the first [section]'}."
    elif name in siblings:
        fix = "It does not go with the other settings here: remove it."
    elif close := difflib.get_close_matches(name.lower(), siblings, n=1):
        fix = f"Did you mean '{close[0]}'?"
    else:
        fix = f"The keys here are {', '.join(siblings)}."
    return f"unknown key '{'.'.join([*sections, name])}'. {fix}"


def _dotted_keys(annotation: Any, prefix: str = "") -> Iterator[str]:
    for member in get_args(annotation):
        yield from _dotted_keys(member, prefix)
    if not get_args(annotation) and hasattr(annotation, "model_fields"):
        # A contract's keys are those of the classes that meet it.
        heirs = annotation.__subclasses__() if inspect.isabstract(annotation) else []
        for heir in heirs:
            heirs += heir.__subclasses__()
            yield from _dotted_keys(heir, prefix)
        for name, field in annotation.model_fields.items():
            yield prefix + name
            yield from _dotted_keys(field.annotation, f"{prefix}{name}.")
