"""The kinds of field: which one a key of a schema gets, and how its text stands for a value. Pure."""

import tomllib
from contextlib import suppress
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from qso.ui.rewrite import literal

Widget = Literal["value", "text", "menu", "list", "lines", "objectives", "table"]
"""
value: TOML, or else a text without its quotes.    text: a text, whatever it looks like.
menu: one of a few values.                         list: values with commas between them.
lines: a text on each line.                        objectives: the same, where a single one is no list.
table: rows of names and values.
"""


def widget_for(annotation: Any) -> Widget:
    if (kind := _plain(annotation)) is str:
        return "text"
    if get_origin(kind) is list:
        return "lines" if get_args(kind) == (str,) else "list"
    return "table" if get_origin(kind) is dict else "menu" if options_of(kind) else "value"


def widget_in(table: Any) -> Widget:
    """For the values of a table with this annotation."""
    return "text" if get_args(_plain(table))[1:] == (str,) else "value"


def options_of(annotation: Any) -> tuple[Any, ...]:
    kind = _plain(annotation)
    return (True, False) if kind is bool else get_args(kind) if get_origin(kind) is Literal else ()


def shown(value: Any, widget: Widget) -> str:
    if value is None:
        return ""
    if widget in ("lines", "objectives"):
        return "\n".join(map(one_line, value if isinstance(value, list) else [value]))
    if widget == "list" and isinstance(value, list):
        plain = ", ".join(shown(each, "value") for each in value)
        return plain if source_of(plain, "list") == literal(value) else literal(value)[1:-1]
    if isinstance(value, str) and source_of(value, widget) == literal(value) and value.isprintable():
        return value
    return literal(value)


def one_line(value: Any) -> str:
    text = value if isinstance(value, str) else literal(value)
    return " ".join(line.strip() for line in text.strip().splitlines())


def lines_of(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def source_of(text: str, widget: Widget) -> str:
    """The TOML for what was typed into a field of one line. A number stays as it is written."""
    text = text.strip()
    if widget == "list":
        for whole in (text, f"[{text}]"):
            if whole.startswith("[") and _is_toml(whole):
                return whole
        return f"[{', '.join(source_of(each, 'value') for each in text.split(',') if each.strip())}]"
    return text if widget != "text" and _is_toml(text) else literal(text)


def _is_toml(text: str) -> bool:
    """Whether it is one value, with no comment or further key after it."""
    with suppress(ValueError, RecursionError):
        tables = tomllib.loads(f"alone = {text}\nlisted = [{text}]")  # a comment would hide the bracket
        return len(tables) == 2 and "\n" not in text
    return False


def _plain(annotation: Any) -> Any:
    """Without its validators, and without None."""
    if get_origin(annotation) is Annotated:
        return _plain(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        kinds = [kind for kind in get_args(annotation) if kind is not NoneType]
        return _plain(kinds[0]) if len(kinds) == 1 else Any
    return annotation
