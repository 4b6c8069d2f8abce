"""Everything that programs may rely on, one fact a line. Run this file to write the record.

Only names, kinds of parameter and plain defaults are listed, so that the lines are the same with
every version of Python and of the libraries.
"""

import dataclasses
import importlib
import inspect
import pkgutil
import re
import typing
from pathlib import Path

import pydantic
import typer

import jsdssim
from jsdssim import config
from jsdssim.cli import app
from jsdssim.config import kinds, sources
from jsdssim.config.data_kinds import DATA_KINDS
from jsdssim.config.keys import REQUIRED, arguments_of
from jsdssim.config.sections import Weight

RECORD = Path(__file__).with_suffix(".txt")

_OPERATORS = ("__call__", "__add__", "__mul__", "__enter__")


class _Opaque:
    def __repr__(self):
        return "..."


def modules():
    """The package, and each of its direct parts that declares `__all__`."""
    names = sorted(part.name for part in pkgutil.iter_modules(jsdssim.__path__))
    parts = [importlib.import_module(f"jsdssim.{name}") for name in names if name[0] != "_"]
    return [jsdssim, *(part for part in parts if exports(part))]


def exports(module):
    if module is jsdssim.errors:
        return [name for name, value in vars(module).items() if inspect.isclass(value)]
    return getattr(module, "__all__", [])


def signature(function):
    found = inspect.signature(function).parameters.values()
    bare = [
        parameter.replace(annotation=parameter.empty, default=_shown(parameter.default))
        for parameter in found
        if parameter.name not in ("self", "cls") and not parameter.name.startswith("_")
    ]
    return str(inspect.Signature(bare))


def _shown(default):
    return default if default is inspect.Parameter.empty or _is_plain(default) else _Opaque()


def _is_plain(value):
    if type(value) in (tuple, list):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _is_ours(thing):
    return getattr(thing, "__module__", "").startswith("jsdssim")


def python_lines():
    """Each name once in full. Where it is exported again, a line points to the first."""
    first = {}
    for module in modules():
        for name in sorted(exports(module)):
            full, value = f"{module.__name__}.{name}", getattr(module, name)
            if inspect.ismodule(value):
                yield f"{full}: module"
            elif first.setdefault(id(value), full) != full:
                yield f"{full} is {first[id(value)]}"
            elif typing.get_origin(value) is typing.Literal:
                yield f"{full}: one of {', '.join(typing.get_args(value))}"
            elif inspect.isclass(value):
                yield from _class_lines(full, value)
            elif callable(value) and _is_ours(value):
                yield full + signature(value)
            else:
                yield f"{full} = {_shown(value)!r}"


def constructor(cls):
    if issubclass(cls, BaseException | pydantic.BaseModel) or inspect.isabstract(cls):
        return ""
    if issubclass(cls, tuple):
        return signature(cls)
    return "()" if cls.__init__ is object.__init__ else signature(cls.__init__)


def _class_lines(full, cls):
    public = {id(getattr(module, name)) for module in modules() for name in exports(module)}
    bases = [base for base in cls.__mro__[1:] if id(base) in public or base is ValueError]
    yield f"{full}{constructor(cls)}: class" + "".join(f", {base.__name__}" for base in bases)
    members = members_of(cls)
    for base in bases:
        inherited = members_of(base)
        members = {name: text for name, text in members.items() if inherited.get(name) != text}
    yield from (f"{full}.{name}{text}" for name, text in sorted(members.items()))


def members_of(cls):
    ours = [base for base in cls.__mro__ if _is_ours(base)]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    names |= {name for base in ours for name in documented_attributes(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    if issubclass(cls, pydantic.BaseModel):
        names = {name for name in vars(cls) if not name.startswith("model_")}
    members = {}
    for name in names:
        if not name.startswith("_") or name in _OPERATORS:
            value = inspect.getattr_static(cls, name, None)
            is_method = isinstance(value, classmethod | staticmethod) or callable(value)
            members[name] = signature(getattr(cls, name)) if is_method else ""
    return members


def documented_attributes(cls):
    """Those that the docstring promises, which may exist only on instances or on subclasses."""
    text = inspect.cleandoc(vars(cls).get("__doc__") or "")
    section = re.search(r"^Attributes\n-+\n(.*?)(?=^[\w ]+\n-+$|\Z)", text, re.M | re.S)
    headings = re.findall(r"^\w+(?:, \w+)*$", section[1], re.M) if section else []
    return [name for heading in headings for name in heading.split(", ")]


def command_lines():
    program = typer.main.get_command(app)
    commands = {f"jsdssim {name}": command for name, command in sorted(program.commands.items())}
    for name, command in {"jsdssim": program, **commands}.items():
        yield name
        for option in command.params:
            spellings = [*option.opts, *option.secondary_opts]
            words = " ".join(spellings) if spellings[0][0] == "-" else option.name.upper()
            yield f"{name} {words}{_default(REQUIRED if option.required else option.default)}"
    yield from (f"jsdssim demo {case}" for case in config.demo_names())


def _default(value):
    if value is REQUIRED:
        return " (required)"
    return f" = {value!r}" if value is not None and _is_plain(value) else ""


def config_lines():
    first = {}
    yield from _section_lines(config.Config, "config ", first)
    yield from _section_lines(Weight, "config observations.layers.", first)
    for source in vars(sources).values():
        if kind := getattr(source, "model_fields", {}).get("kind"):
            name = typing.get_args(kind.annotation)[0]
            yield from _section_lines(source, f"config source of kind {name}: ", first)
    tables = {
        name: getattr(kinds, f"{name.upper()}S") for name in ("grid", "covariance", "taper", "map")
    }
    tables["operator"] = {name: kind.maker for name, kind in DATA_KINDS.items()}
    for table, makers in tables.items():
        for kind, maker in sorted(makers.items()):
            start = f"config {table} of kind {kind}"
            yield start
            for key, default in arguments_of(maker, ("scope", "grid", "training")).items():
                yield f"{start}: {key}{_default(default)}"


def _section_lines(section, prefix, first):
    section.model_rebuild()
    for key, field in section.model_fields.items():
        parts = list(_type_parts(field.annotation))
        choices = [] if int in parts else [p for p in parts if isinstance(p, str)]
        default = _default(REQUIRED if field.is_required() else field.default)
        yield prefix + key + default + (f", one of {', '.join(sorted(choices))}" if choices else "")
        for inner in parts:
            if inspect.isclass(inner) and issubclass(inner, pydantic.BaseModel):
                if first.setdefault(inner, prefix + key) == prefix + key:
                    yield from _section_lines(inner, f"{prefix}{key}.", first)
                else:
                    yield f"{prefix}{key} has the keys of {first[inner]}"


def _type_parts(annotation):
    arguments = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Annotated:
        arguments = arguments[:1]
    if not arguments:
        yield annotation
    for argument in arguments:
        yield from _type_parts(argument)


def lines():
    return [*python_lines(), *command_lines(), *config_lines()]


if __name__ == "__main__":
    RECORD.write_text("\n".join(lines()) + "\n", encoding="utf-8")
