"""The fields of a form, made from a schema and from the tables that a file holds."""

import itertools
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from qso.ui.catalogue import Factor
from qso.ui.rewrite import KeyPath, dotted
from qso.ui.widgets import Widget, options_of, shown, widget_for, widget_in

HELP: dict[str, Any] = tomllib.loads((files("qso.ui") / "help.toml").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Field:
    path: KeyPath
    widget: Widget
    value: Any
    default: Any = None
    help: str = ""
    options: tuple[Any, ...] = ()
    """Those of a menu; for a field that is typed into, suggestions."""
    row_widget: Widget = "value"
    factors: Mapping[str, Factor] | None = None
    """The keys of a table, where they are known."""

    @property
    def name(self) -> str:
        return str(self.path[-1])

    @property
    def key(self) -> str:
        return dotted(self.path)

    @property
    def is_table(self) -> bool:
        return self.widget == "table"

    @property
    def text(self) -> str:
        return shown(self.value, self.widget)

    @property
    def placeholder(self) -> str:
        with suppress(TypeError, ValueError):  # a default need not be something that TOML can say
            return shown(self.default, self.widget)
        return str(self.default)

    @property
    def choices(self) -> list[str]:
        """With whatever the file says instead."""
        return list(filter(None, dict.fromkeys([*(shown(own, "value") for own in self.options), self.text])))

    @property
    def known(self) -> list["Field"]:
        """A table's factors, set or not."""
        return [
            _fitted(Field((*self.path, name), "value", self._table.get(name), *factor))
            for name, factor in (self.factors or {}).items()
        ]

    @property
    def rows(self) -> list["Field"]:
        """A table's other keys."""
        others = {name: own for name, own in self._table.items() if name not in (self.factors or ())}
        return [Field((*self.path, name), self.row_widget, own) for name, own in others.items()]

    @property
    def new_row(self) -> KeyPath:
        return (*self.path, unused("name", self._table))

    def places(self) -> Iterator[str]:
        yield from (own.key for own in (self, *self.known, *self.rows))

    @property
    def _table(self) -> dict[str, Any]:
        return self.value if self.is_table and self.value else {}


def fields_of(
    schema: type[BaseModel], path: KeyPath, table: Mapping[str, Any], topic: str
) -> dict[str, Field]:
    """One for each key of the schema; and one for each other key of the table, so that it can be cleared."""
    helps, known = HELP.get(topic, {}).get("help", {}), keys_of(schema)
    fields = [
        Field(
            (*path, key),
            widget_for(info.annotation),
            table.get(key),
            None if info.is_required() or info.default_factory else info.default,
            helps.get(key) or info.description or "",
            options_of(info.annotation),
            widget_in(info.annotation),
        )
        for key, info in known.items()
    ]
    fields += (Field((*path, key), "value", own) for key, own in table.items() if key not in known)
    return {field.name: _fitted(field) for field in fields}


def keys_of(schema: type[BaseModel]) -> dict[str, FieldInfo]:
    return {info.alias or name: info for name, info in schema.model_fields.items()}


def unused(stem: str, taken: Collection[str]) -> str:
    return next(name for i in itertools.count(1) if (name := f"{stem}{i}") not in taken)


def _fitted(field: Field) -> Field:
    """To what the file holds, and to a default that is true or false."""
    if field.is_table and not isinstance(field.value, dict | None):
        return replace(field, widget="value")
    if field.widget == "value" and isinstance(field.default, bool):
        return replace(field, widget="menu", options=(True, False))
    return field
