"""The fenced examples of a Markdown page, and a check for each language."""

import re
import shlex
import textwrap
import tomllib
from pathlib import Path
from typing import NamedTuple

import typer

from jsdssim.cli import app
from jsdssim.config import Config, demo_path

ROOT = Path(__file__).parents[1]
SHELLS = ("sh", "bash", "shell", "console")

_FENCE = re.compile(r"^( *)(`{3,})(\w*)[^\n]*\n(.*?)^\1\2 *$", re.MULTILINE | re.DOTALL)
_OPERATOR = re.compile(r"[|&;<>()]+")
_VARIABLE = re.compile(r"\$\{?\w+\}?")


class Block(NamedTuple):
    line: int
    text: str


def blocks(page, *languages):
    content = page.read_text(encoding="utf-8")
    return [
        Block(content.count("\n", 0, found.start(4)) + 1, textwrap.dedent(found[4]))
        for found in _FENCE.finditer(content)
        if found[3] in languages
    ]


def run_python(page):
    """Run a page's Python in one namespace. Tracebacks point to the lines of the page."""
    namespace = {"__name__": "__main__"}
    for line, text in blocks(page, "python"):
        exec(compile("\n" * (line - 1) + text, str(page), "exec"), namespace)


def check_toml(text):
    """Any block must be TOML, and one with a grid must be a whole config."""
    table = tomllib.loads(text)
    if "grid" in table or any("grid" in layer for layer in table.get("layers", {}).values()):
        Config.from_dict(table)


def command_lines(text):
    """The arguments of each call of `jsdssim` in a shell script, with 1 for any variable."""
    for line in text.replace("\\\n", " ").splitlines():
        words = shlex.shlex(line, posix=True, punctuation_chars=True)
        words.whitespace_split = True
        commands = [[]]
        for word in words:
            if _OPERATOR.fullmatch(word):
                commands.append([])
            else:
                commands[-1].append(_VARIABLE.sub("1", word))
        for command in commands:
            names = [Path(word).name for word in command]
            if "jsdssim" in names and not {"cd", "git", "install"} & set(names):
                yield command[names.index("jsdssim") + 1 :]


def check_command(arguments):
    """Parse the arguments as the command line does, and run nothing."""
    program = typer.main.get_command(app)
    name, *rest = arguments or ["--help"]
    try:
        if name.startswith("-"):
            program.make_context("jsdssim", [name, *rest])
        elif name not in program.commands:
            raise ValueError(f"jsdssim has no command {name!r}.")
        else:
            values = program.commands[name].make_context(name, rest).params
            if name == "demo":
                demo_path(values["case"])
    except typer.Exit as stop:
        assert stop.exit_code == 0
