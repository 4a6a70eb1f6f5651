"""Problem files: the settings of the command line, in TOML."""

import re
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

from parcm.cli import values
from parcm.cli.settings import NEGATED, OPTIONS, dashed
from parcm.errors import InputError, unknown
from parcm.runtime import text

FORMAT = 1


def read_problem_file(path: Path) -> dict[str, Any]:
    """The settings in a file, with its paths made relative to the current folder."""
    table = text.interpret(text.read_bytes(path, "problem file"), path, partial(_parse, path), repr)
    versions = [table.pop(key) for key in list(table) if key.strip().lower() == "format"]
    for version in versions:
        if not isinstance(version, int | float) or version < FORMAT or version % 1:
            raise InputError(
                f"{path}: the format is {version!r}, but must be a whole number from 1, without quotes. "
                f"Write format = {FORMAT}."
            )
        if version > FORMAT:
            raise InputError(f"{path} is in format {version}, and this parcm reads only {FORMAT}. Upgrade parcm.")
    settings: dict[str, object] = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        try:
            if name in NEGATED:
                name = NEGATED[name]
                value = not values.flag(value)
            if name not in OPTIONS:
                raise unknown("key", key, map(dashed, OPTIONS))
            if name in settings:
                raise InputError("it is given twice. Keep one.")
            _refuse_misplaced(value)
            setting = OPTIONS[name].read(value)
            if OPTIONS[name].is_path and setting != "-":
                setting = _resolved(str(setting), path.parent)
            settings[name] = setting
        except InputError as error:
            raise InputError(f"{path}, key '{key}': {error}") from None
    return settings


def _parse(path: Path, content: str) -> dict[str, object]:
    try:
        return tomllib.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_advice(content, str(error))}") from None


def _refuse_misplaced(value: object) -> None:
    """In TOML, a key written below a [table] belongs to that table."""
    if not isinstance(value, dict):
        return
    for key, item in value.items():
        if key.replace("-", "_") in OPTIONS and not isinstance(item, str | dict):
            raise InputError(f"'{key}' stands inside this table. Move it above the first [table] of the file.")


def _resolved(name: str, folder: Path) -> str:
    if not name.isprintable():
        raise InputError(f"the path {name!r} holds a backslash escape. Write it with / or in single quotes.")
    return str(folder / Path(name.replace("\\", "/")).expanduser())


def _advice(content: str, error: str) -> str:
    number = re.search(r"line (\d+)", error)
    line = content.split("\n")[int(number[1]) - 1] if number else ""
    if re.search("[“”‘’„]", line):
        return "Use straight quotes."
    if "\xa0" in line:
        return "Replace the no-break space by a plain one."
    if "\\" in line:
        return "Write paths with / or in single quotes."
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write decimals with a point."
    return "Text, and keys with accents or spaces, need quotes; a number needs a digit on each side of its point."
