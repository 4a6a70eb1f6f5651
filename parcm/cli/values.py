"""Readers for the values of settings. Each takes a word from the command line or a value from a problem file."""

import math
import re
from collections.abc import Callable
from itertools import pairwise
from typing import NotRequired, TypeAlias, TypedDict

from parcm.basics import limits
from parcm.basics.names import ELSEWHERE
from parcm.errors import InputError, unknown
from parcm.expressions.parsing import parse

Box: TypeAlias = int | str  # the divisions of every axis, or of each, as in "8x4"
Formula: TypeAlias = str | float
Formulas: TypeAlias = dict[str, Formula]  # by tag

_CONDITION_KEYS = ("kind", "data", "force", "moment")
_COORDINATES = (*"xyzw", *(f"x{axis}" for axis in range(limits.DIMENSION)))


class ConditionEntry(TypedDict):
    kind: str
    data: NotRequired[Formula | list[Formula]]
    force: NotRequired[Formula]
    moment: NotRequired[Formula]


class PointLoad(TypedDict):
    point: list[float]
    force: float


def _wrong(value: object, expected: str) -> InputError:
    return InputError(f"{str(value)[:60]!r} is not {expected}.")


def _plain(value: str | float) -> str | float:
    return value.replace("−", "-").strip() if isinstance(value, str) else value


def whole(value: object) -> int:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    try:
        if isinstance(value, int | str) and not isinstance(value, bool):
            return int(_plain(value))
    except ValueError:
        pass
    raise _wrong(value, "a whole number")


def number(value: object) -> float:
    try:
        if isinstance(value, int | float | str) and not isinstance(value, bool) and math.isfinite(float(_plain(value))):
            return float(_plain(value))
    except (ValueError, OverflowError):
        pass
    raise _wrong(value, "a finite number, such as 0.5 or 1e-3")


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise _wrong(value, "true or false, without quotes")
    return value


def text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise _wrong(value, "text in quotes")
    return value


def word(value: object) -> str:
    return text(value).strip().lower()


def _items(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def sizes(value: object) -> list[int]:
    if value == []:
        raise _wrong(value, "a whole number, or a list of them")
    return [whole(item) for item in _items(value)]


def boxes(value: object) -> list[Box]:
    """Each a number of divisions, or one for each axis, as in 8x4."""
    if value == []:
        raise _wrong(value, "a whole number, or a list of them")
    each = [divisions(item) for item in _items(value)]
    return ["x".join(map(str, own)) if isinstance(own, list) else own for own in each]


def divisions(box: object) -> int | list[int]:
    if not isinstance(box, str):
        return whole(box)
    parts = re.split("[xX×]", box)
    if len(parts) == 1:
        return whole(box)
    try:
        return sizes(parts)
    except InputError:
        raise _wrong(box, "a whole number, or one for each axis as in 8x4") from None


def numbers(value: object) -> list[float]:
    if value == []:
        raise _wrong(value, "a number, or a list of them")
    return [number(item) for item in _items(value)]


def _tag(value: object) -> str:
    return value.strip() if isinstance(value, str) and value.strip() else str(whole(value))


def tags(value: object) -> list[str]:
    try:
        return [_tag(item) for item in _items(value)]
    except InputError:
        raise _wrong(value, "a tag, or a list of them") from None


def tag_pairs(value: object) -> list[list[str]]:
    """From a table, or from items that are pairs or have the form TAG=TAG."""
    items = _items([list(pair) for pair in value.items()] if isinstance(value, dict) else value)
    if len(items) == 2 and not any(isinstance(item, list) or "=" in str(item) for item in items):
        items = [items]
    pairs = [tags(item.split("=") if isinstance(item, str) else item) for item in items]
    if any(len(pair) != 2 for pair in pairs):
        raise _wrong(value, "of the form TAG=TAG, such as xmin=xmax")
    return pairs


def smoothness(value: object) -> int | list[int]:
    orders = sizes(value.strip("()[] ").split(",") if isinstance(value, str) else value)
    return orders[0] if len(orders) == 1 else orders


def formula(value: object) -> Formula:
    if not isinstance(value, str):
        return number(value)
    for sign in ("==", "!="):
        if sign in value:
            raise InputError(
                f"in {value[:60]!r}, {sign} is not an operator. Compare with < <= > or >=, as in abs(x-1)<0.01."
            )
    return value


def _tag_and_value(item: str) -> tuple[str, str]:
    """A tag may hold any character, so it ends at the last equals sign."""
    tag, _, value = item.rpartition("=")
    return tag, value


def _tag_and_formulas(item: str) -> tuple[str, str]:
    """The same where the value may hold equals signs too, as in x>=1."""
    splits = [("", item), *((item[: sign.start()], item[sign.end() :]) for sign in re.finditer("=", item))]
    for tag, value in splits[:-1]:
        if _are_formulas(value):
            return tag, value
    # A formula with a mistake stays whole too, so that its own fault is reported.
    for tag, value in reversed(splits[1:]):
        compares_in_brackets = tag.endswith(("<", ">", "=", "!")) and tag.count("(") > tag.count(")")
        if not compares_in_brackets and value.count(")") <= value.count("(") and not value.startswith("="):
            return tag, value
    return "", item


def _are_formulas(value: str) -> bool:
    """With == and != too, which `formula` refuses by name."""
    try:
        for entry in _entries(re.sub("[=!]=", "<=", value)):
            parse(str(entry), _COORDINATES)
    except InputError:
        return False
    return True


def _by_tag(value: object, split: Callable[[str], tuple[str, str]] = _tag_and_value) -> dict[str, object]:
    """From a table, or from items of the form [TAG=]VALUE."""
    if isinstance(value, dict):
        return value
    table: dict[str, object] = {}
    for item in _items(value):
        tag, given = "", item
        if isinstance(item, str):
            tag, given = split(item)
        first_given = table.setdefault(tag.strip() or ELSEWHERE, given)
        if str(first_given) != str(given):
            where = repr(tag) if tag else "the same part"
            raise InputError(f"two values are given for {where}. Keep one.")
    return table


def formulas(value: object) -> Formulas:
    return {tag: formula(item) for tag, item in _by_tag(value, _tag_and_formulas).items()}


def formulas_by_order(value: object) -> dict[str, Formulas]:
    table = _by_tag(value, _tag_and_formulas)
    if ELSEWHERE in table:
        raise _wrong(table[ELSEWHERE], "of the form ORDER=EXPR")
    return {str(whole(order)): formulas(item) for order, item in table.items()}


def conditions(value: object) -> dict[str, ConditionEntry]:
    return {tag: _condition(item) for tag, item in _by_tag(value).items()}


def _condition(value: object) -> ConditionEntry:
    given = {key.lower(): item for key, item in value.items()} if isinstance(value, dict) else {"kind": value}
    for key in given:
        if key not in _CONDITION_KEYS:
            raise unknown("key of a condition", key, _CONDITION_KEYS)
    if "kind" not in given:
        raise InputError('a condition needs its kind, such as kind = "clamped".')
    condition = ConditionEntry(kind=word(given["kind"]))
    for key, item in given.items():
        if key == "data":
            condition["data"] = [formula(part) for part in item] if isinstance(item, list) else formula(item)
        elif key == "force":
            condition["force"] = formula(item)
        elif key == "moment":
            condition["moment"] = formula(item)
    return condition


def _entries(value: object) -> list[object]:
    """From a list, or from text that commas part, but not within brackets."""
    if not isinstance(value, str):
        return _items(value)
    commas = []
    depth = 0
    for index, letter in enumerate(value):
        if letter == "(":
            depth += 1
        elif letter == ")":
            depth -= 1
        elif letter == "," and depth == 0:
            commas.append(index)
    return [value[start + 1 : end].strip() for start, end in pairwise([-1, *commas, len(value)])]


def tensors(value: object) -> dict[str, list[Formula]]:
    """From the entries of one, or a table of those, or items of the form [TAG=]A,B,C."""
    is_one = isinstance(value, list) and not any(_is_whole_tensor(item) for item in value)
    table = {ELSEWHERE: value} if is_one else _by_tag(value, _tag_and_formulas)
    return {tag: [formula(entry) for entry in _entries(item)] for tag, item in table.items()}


def _is_whole_tensor(item: object) -> bool:
    """Whether it has a tag or commas, which a single entry has not."""
    return isinstance(item, str) and (_tag_and_formulas(item)[1] != item or len(_entries(item)) > 1)


def springs(value: object) -> dict[str, list[float]]:
    table = _by_tag(value)
    if ELSEWHERE in table:
        raise _wrong(table[ELSEWHERE], "of the form TAG=K or TAG=K,C")
    return {tag: point(item) for tag, item in table.items()}


def words(value: object) -> list[str]:
    return [word(part).replace("_", "-") for item in _items(value) for part in text(item).split(",")]


def point(value: object) -> list[float]:
    coordinates = value.strip("()[] ").split(",") if isinstance(value, str) else _items(value)
    return [number(x) for x in coordinates]


def points(value: object) -> list[list[float]]:
    items = _items(value)
    one_point = len(items) > 0 and not any(isinstance(item, str | list) for item in items)
    return [point(items)] if one_point else [point(item) for item in items]


def point_loads(value: object) -> list[PointLoad]:
    loads = []
    for item in _items(value):
        if isinstance(item, str) and item.count("=") == 1:
            item = dict(zip(("point", "force"), item.split("="), strict=True))
        if not isinstance(item, dict) or {key.lower() for key in item} != {"point", "force"}:
            raise _wrong(item, "a load such as 0.5,0.5=1 or { point = [0.5, 0.5], force = 1 }")
        load = {key.lower(): part for key, part in item.items()}
        loads.append(PointLoad(point=point(load["point"]), force=number(load["force"])))
    return loads
