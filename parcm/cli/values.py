"""Readers for the values of settings. Each takes a word from the command line or a value from a problem file."""

import math
import re
from itertools import accumulate, pairwise
from typing import Any

from parcm.basics.names import ELSEWHERE
from parcm.errors import InputError, unknown

_CONDITION_KEYS = ("kind", "data", "force", "moment")


def _wrong(value: Any, expected: str) -> InputError:
    return InputError(f"{str(value)[:60]!r} is not {expected}.")


def _plain(value: Any) -> Any:
    return value.replace("−", "-").strip() if isinstance(value, str) else value


def whole(value: Any) -> int:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    try:
        if isinstance(value, int | str) and not isinstance(value, bool):
            return int(_plain(value))
    except ValueError:
        pass
    raise _wrong(value, "a whole number")


def number(value: Any) -> float:
    try:
        if isinstance(value, int | float | str) and not isinstance(value, bool) and math.isfinite(float(_plain(value))):
            return float(_plain(value))
    except (ValueError, OverflowError):
        pass
    raise _wrong(value, "a finite number, such as 0.5 or 1e-3")


def flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise _wrong(value, "true or false, without quotes")
    return value


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise _wrong(value, "text in quotes")
    return value


def word(value: Any) -> str:
    return text(value).strip().lower()


def _items(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def sizes(value: Any) -> list[int]:
    if value == []:
        raise _wrong(value, "a whole number, or a list of them")
    return [whole(item) for item in _items(value)]


def boxes(value: Any) -> list[int | str]:
    """Each a number of divisions, or one for each axis, as in 8x4."""
    if value == []:
        raise _wrong(value, "a whole number, or a list of them")
    each = [divisions(item) for item in _items(value)]
    return ["x".join(map(str, own)) if isinstance(own, list) else own for own in each]


def divisions(box: Any) -> int | list[int]:
    if not isinstance(box, str) or len(parts := re.split("[xX×]", box)) == 1:
        return whole(box)
    try:
        return sizes(parts)
    except InputError:
        raise _wrong(box, "a whole number, or one for each axis as in 8x4") from None


def numbers(value: Any) -> list[float]:
    if value == []:
        raise _wrong(value, "a number, or a list of them")
    return [number(item) for item in _items(value)]


def _tag(value: Any) -> str:
    return value.strip() if isinstance(value, str) and value.strip() else str(whole(value))


def tags(value: Any) -> list[str]:
    try:
        return [_tag(item) for item in _items(value)]
    except InputError:
        raise _wrong(value, "a tag, or a list of them") from None


def tag_pairs(value: Any) -> list[list[str]]:
    """From a table, or from items that are pairs or have the form TAG=TAG."""
    items = [[*pair] for pair in value.items()] if isinstance(value, dict) else _items(value)
    if len(items) == 2 and not any(isinstance(item, list) or "=" in str(item) for item in items):
        items = [items]
    pairs = [tags(item.split("=") if isinstance(item, str) else item) for item in items]
    if any(len(pair) != 2 for pair in pairs):
        raise _wrong(value, "of the form TAG=TAG, such as xmin=xmax")
    return pairs


def smoothness(value: Any) -> int | list[int]:
    orders = sizes(value.strip("()[] ").split(",") if isinstance(value, str) else value)
    return orders[0] if len(orders) == 1 else orders


def formula(value: Any) -> str | float:
    return value if isinstance(value, str) else number(value)


def _by_tag(value: Any) -> dict[str, Any]:
    """From a table, or from items of the form [TAG=]VALUE."""
    if isinstance(value, dict):
        return value
    table: dict[str, Any] = {}
    for item in _items(value):
        tag, _, rest = item.rpartition("=") if isinstance(item, str) else ("", "", item)
        if str(table.setdefault(tag.strip() or ELSEWHERE, rest)) != str(rest):
            raise InputError(f"two values are given for {repr(tag) if tag else 'the same part'}. Keep one.")
    return table


def formulas(value: Any) -> dict[str, str | float]:
    return {tag: formula(item) for tag, item in _by_tag(value).items()}


def formulas_by_order(value: Any) -> dict[str, dict[str, str | float]]:
    if ELSEWHERE in (table := _by_tag(value)):
        raise _wrong(table[ELSEWHERE], "of the form ORDER=EXPR")
    return {str(whole(order)): formulas(item) for order, item in table.items()}


def conditions(value: Any) -> dict[str, dict[str, Any]]:
    return {tag: _condition(item) for tag, item in _by_tag(value).items()}


def _condition(value: Any) -> dict[str, Any]:
    given = {key.lower(): item for key, item in value.items()} if isinstance(value, dict) else {"kind": value}
    for key in given:
        if key not in _CONDITION_KEYS:
            raise unknown("key of a condition", key, _CONDITION_KEYS)
    if "kind" not in given:
        raise InputError('a condition needs its kind, such as kind = "clamped".')
    kind = word(given.pop("kind"))
    data = {
        key: [*map(formula, item)] if key == "data" and isinstance(item, list) else formula(item)
        for key, item in given.items()
    }
    return {"kind": kind, **data}


def _entries(value: Any) -> list[Any]:
    """From a list, or from text that commas part, but not within brackets."""
    if not isinstance(value, str):
        return _items(value)
    depths = accumulate((letter == "(") - (letter == ")") for letter in value)
    commas = [index for index, depth in enumerate(depths) if value[index] == "," and not depth]
    return [value[start + 1 : end].strip() for start, end in pairwise([-1, *commas, len(value)])]


def tensors(value: Any) -> dict[str, list[str | float]]:
    """From the entries of one, or a table of those, or items of the form [TAG=]A,B,C."""
    one = isinstance(value, list) and not any(
        isinstance(item, str) and ("=" in item or _entries(item)[1:]) for item in value
    )
    return {
        tag: [*map(formula, _entries(item))] for tag, item in ({ELSEWHERE: value} if one else _by_tag(value)).items()
    }


def springs(value: Any) -> dict[str, list[float]]:
    if ELSEWHERE in (table := _by_tag(value)):
        raise _wrong(table[ELSEWHERE], "of the form TAG=K or TAG=K,C")
    return {tag: point(item) for tag, item in table.items()}


def words(value: Any) -> list[str]:
    return [word(part).replace("_", "-") for item in _items(value) for part in text(item).split(",")]


def point(value: Any) -> list[float]:
    return [number(x) for x in (value.strip("()[] ").split(",") if isinstance(value, str) else _items(value))]


def points(value: Any) -> list[list[float]]:
    items = _items(value)
    one_point = items and not any(isinstance(item, str | list) for item in items)
    return [point(items)] if one_point else [point(item) for item in items]


def point_loads(value: Any) -> list[dict[str, Any]]:
    loads = []
    for item in _items(value):
        if isinstance(item, str) and item.count("=") == 1:
            item = dict(zip(("point", "force"), item.split("="), strict=True))
        if not isinstance(item, dict) or {key.lower() for key in item} != {"point", "force"}:
            raise _wrong(item, "a load such as 0.5,0.5=1 or { point = [0.5, 0.5], force = 1 }")
        load = {key.lower(): part for key, part in item.items()}
        loads.append({"point": point(load["point"]), "force": number(load["force"])})
    return loads
