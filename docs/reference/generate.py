"""MkDocs hooks: the README becomes the home page, and the reference is written from the code.

A key's meaning is the string under its field. It is read from the source, at no cost to a run.
"""

import ast
import inspect
import json
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

import bioiface
from bioiface.base.registry import CELLS, RIGS, TASKS, Registry
from bioiface.clampex.manifest import ClampexRig
from bioiface.cli.app import app
from bioiface.exports.nwb.details import Details
from bioiface.rig.hardware import HardwareSettings

ROOT = Path(__file__).parents[2]
BOUNDS = {"ge": "≥ {}", "gt": "> {}", "le": "≤ {}", "lt": "< {}", "max_length": "length ≤ {}"}
Model = type[bioiface.Settings]


def on_files(files: Any, config: Any) -> None:
    from mkdocs.structure.files import File

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Fills a reference page in, from its marker on."""
    head, marker, _rest = markdown.partition("<!-- generated -->")
    if not marker:
        return markdown
    return head + {"keys": keys, "commands": commands, "api": api}[page.file.name]()


def api() -> str:
    names = sorted(bioiface.__all__, key=str.lower)
    return "\n\n".join(f"::: bioiface.{name}" for name in names)


def commands() -> str:
    return "\n".join(_command(typer.main.get_command(app), "bioiface"))


def _command(command: Any, name: str) -> Iterator[str]:
    yield f"\n## {name}\n\n{inspect.cleandoc(command.help)}\n"
    if command.params:
        yield _row("Argument", "Default", "Meaning") + "\n|---|---|---|"
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            words = parameter.metavar or parameter.name.upper()
        else:
            words = ", ".join(parameter.opts)
            if not parameter.is_flag:
                words += f" {parameter.metavar or parameter.type.name.upper()}"
        default = "" if parameter.default is False else _value(parameter.default)
        yield _row(
            f"`{words}`", "required" if parameter.required else default, parameter.help or ""
        )
    for word, each in getattr(command, "commands", {}).items():
        yield from _command(each, f"{name} {word}")


def keys() -> str:
    task, rig = bioiface.NetworkTask, bioiface.RigSettings
    parts = [
        _section("Every protocol", bioiface.Task),
        _section("Every task with a network", task, bioiface.Task),
    ]
    for title, model in _named(TASKS):
        parts.append(_section(title, model, task if issubclass(model, task) else bioiface.Task))
    parts += [_section("Every rig", rig), _section("Every NI or serial rig", HardwareSettings, rig)]
    for title, model in _named(RIGS):
        is_hardware = issubclass(model, HardwareSettings)
        parts.append(_section(title, model, HardwareSettings if is_hardware else rig))
    parts.append(_section('kind = "clampex"', ClampexRig, rig))
    parts += [_section(f"[cell] {title}", model) for title, model in _named(CELLS)]
    return "\n".join([*parts, _section("The details file", Details)])


def _named(registry: Registry) -> Iterator[tuple[str, Model]]:
    for model in dict.fromkeys(registry.values()):
        if model.__module__.startswith("bioiface."):
            yield f'{registry.key} = "{registry.names_of(model)[0]}"', model


def _section(title: str, model: Model, base: Model | None = None) -> str:
    return "\n".join([f"\n## {title}", *_tables(model, base, "")])


def _tables(model: Model, base: Model | None, prefix: str) -> Iterator[str]:
    """The keys in which `model` differs from `base`, and then each table within it."""
    shared = base.model_fields if base else {}
    # A preset fills its keys in, so their fields' own defaults would mislead.
    made = model() if "preset" in model.model_fields else None
    rows, tables = [], []
    for key, field in model.model_fields.items():
        if key in shared and repr(shared[key]) == repr(field):
            continue
        table = _table_in(field.annotation)
        if table and not issubclass(table, bioiface.CellModel):
            tables.append((key, field, table))
            continue
        default = getattr(made, key, field.get_default(call_default_factory=True))
        shown = "required" if field.is_required() else _value(default)
        rows.append(_row(f"`{key}`", shown, _allowed(field), meaning(model, key)))
    if rows:
        yield "\n" + _row("Key", "Default", "Allowed", "Meaning") + "\n|---|---|---|---|"
        yield from rows
    for key, field, table in tables:
        name, origin = prefix + key, get_origin(field.annotation)
        if origin is dict:
            name += ".NAME"
        yield f"\n### {f'[[{name}]]' if origin is list else f'[{name}]'}\n\n{meaning(model, key)}"
        if origin is not list:
            yield from _tables(
                table, _table_in(shared[key].annotation) if key in shared else None, f"{name}."
            )


def _table_in(annotation: Any) -> Model | None:
    if get_origin(annotation) is None and inspect.isclass(annotation):
        return annotation if issubclass(annotation, bioiface.Settings) else None
    return next(filter(None, map(_table_in, get_args(annotation))), None)


def meaning(model: Model, key: str) -> str:
    for cls in model.__mro__:
        if issubclass(cls, bioiface.Settings) and key in _meanings(cls):
            return _meanings(cls)[key]
    raise LookupError(f"{model.__name__}.{key} has no meaning. Write one as a string under it.")


@cache
def _meanings(cls: type) -> dict[str, str]:
    (definition,) = ast.parse(inspect.getsource(cls)).body
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(field.target): ast.literal_eval(below.value)
        for field, below in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def _allowed(field: FieldInfo) -> str:
    bounds = [
        form.format(f"{round(getattr(rule, name), 4):,.10g}")
        for rule in field.metadata
        for name, form in BOUNDS.items()
        if getattr(rule, name, None) is not None
    ]
    choices = [*map(_value, _choices(field.annotation))]
    if choices and list in map(get_origin, get_args(field.annotation)):
        choices.insert(0, "a list")
    return ", ".join([*choices, *bounds])


def _choices(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    if get_origin(annotation) in (Union, UnionType, Annotated):
        return [choice for part in get_args(annotation) for choice in _choices(part)]
    return []


def _value(value: Any) -> str:
    if isinstance(value, bioiface.CellModel):
        return f'`model = "{value.model}"`'
    if isinstance(value, float):
        return f"`{value:g}`"
    return "" if value is None else f"`{json.dumps(value, default=str)}`"


def _row(*cells: str) -> str:
    return "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in cells) + " |"
