"""Change one key of a TOML text, and leave its layout and comments as they are. Pure.

tomlkit makes each change, and the same change to plain tables says what the new text must mean.
"""

import re
import tomllib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from difflib import SequenceMatcher
from typing import Any

import tomlkit
from tomlkit.container import Container
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, InlineTable, SingleKey, Table

from qso.core.errors import ProblemError
from qso.formats.toml import parse_toml

KeyPath = tuple[str | int, ...]

_TEXT_OR_COMMENT = re.compile(
    r'"""(?:[^\\]|\\.)*?"{3,5}' r"|'''.*?'{3,5}" r'|"(?:[^"\\]|\\.)*"' r"|'[^']*'" r"|(#[^\n]*)", re.DOTALL
)


def tables_of(text: str) -> dict[str, Any]:
    """Whatever is valid TOML, also where qso would doubt a number."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        return parse_toml(text)  # which words the mistake


def value_at(tables: Any, path: KeyPath) -> Any:
    """None if there is none."""
    for part in path:
        if isinstance(tables, list) and isinstance(part, int) and part < len(tables):
            tables = tables[part]
        else:
            tables = tables.get(part) if isinstance(tables, Mapping) else None
    return tables


def dotted(path: KeyPath) -> str:
    """As a mistake names it."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).removeprefix(".")


def literal(value: Any) -> str:
    """A value as TOML, on one line."""
    if isinstance(value, Mapping):
        return _braced([_pair(key, literal(own)) for key, own in value.items()])
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if not isinstance(value, str):
        return str(tomlkit.item(value).as_string())
    if re.search(r'["\\]', value) and "'" not in value and value.isprintable():
        return f"'{value}'"
    escaped = re.sub(r'["\\]', r"\\\g<0>", value).replace("\n", r"\n").replace("\t", r"\t")
    return '"' + re.sub(r"[\x00-\x1f\x7f]", lambda code: f"\\u{ord(code[0]):04x}", escaped) + '"'


def has_headings(text: str, path: KeyPath) -> bool:
    """Whether a list is written as [[tables]]."""
    return isinstance(value_at(tomlkit.parse(text), path), AoT)


def assign(text: str, path: KeyPath, source: str) -> str:
    """Set a key or an entry of a list to the value that `source` is the TOML of."""
    value = _meaning(f"v = {source}")["v"]
    return _changed(
        text, path, lambda t: _put(t, path, value), lambda document: _assign(document, path, source)
    )


def insert(text: str, path: KeyPath, source: str) -> str:
    """Add an entry to a list, before the position that ends the path."""

    def to_document(document: Any) -> None:
        entries, item = value_at(document, path[:-1]), tomlkit.value(source)
        entries.insert(path[-1], _with_heading(item) if isinstance(entries, AoT) else item)

    value = _meaning(f"v = {source}")["v"]
    return _changed(text, path, lambda t: value_at(t, path[:-1]).insert(path[-1], value), to_document)


def remove(text: str, path: KeyPath) -> str:
    def delete(tables: Any) -> None:
        del value_at(tables, path[:-1])[path[-1]]

    def to_document(document: Any) -> None:
        if not isinstance(value_at(document, path[:-1]), InlineTable):
            delete(document)
            return
        pairs = _pairs(value_at(document, path[:-1]))
        _assign(document, path[:-1], _braced([pair for key, pair in pairs if key != path[-1]]))

    return text if value_at(_meaning(text), path) is None else _changed(text, path, delete, to_document)


def rename(text: str, path: KeyPath, name: str) -> str:
    """The key keeps its place."""

    def to_tables(tables: Any) -> None:
        parent = value_at(tables, path[:-1])
        parent[name] = parent.pop(path[-1])

    def to_document(document: Any) -> None:
        for body, i in list(_places(document, path)):
            old, item = body[i]
            spaced = old.as_string().replace(old.as_string().strip(), tomlkit.key(name).as_string(), 1)
            new = SingleKey(name, sep=old.sep, original=spaced)
            new._dotted = old.is_dotted()
            body[i] = (new, item)
            for table in _tables_in(item):
                table.display_name = None  # which would keep the old heading

    return _changed(text, path, to_tables, to_document)


def _changed(
    text: str, path: KeyPath, to_tables: Callable[[Any], None], to_document: Callable[[Any], None]
) -> str:
    with suppress(TOMLKitError, ValueError, LookupError, TypeError, AttributeError):
        to_tables(expected := _meaning(text))
        to_document(document := tomlkit.parse(text))
        changed = _with_lost_comments(text, document.as_string())
        if _pruned(_meaning(changed)) == _pruned(expected):
            return changed
    raise ProblemError(f"{dotted(path)}: the form cannot change this where it stands; change it in the text")


def _meaning(text: str) -> dict[str, Any]:
    """Reals stay as they are written, since NaN would differ from itself."""
    return tomllib.loads(text, parse_float=lambda written: (written,))


def _pruned(value: Any) -> Any:
    """Without empty tables, which vanish with their last key if they have no heading."""
    if isinstance(value, dict):
        return {key: own for key, each in value.items() if (own := _pruned(each)) not in ({}, [])}
    return [_pruned(each) for each in value] if isinstance(value, list) else value


def _put(tables: Any, path: KeyPath, value: Any) -> None:
    for part in path[:-1]:
        tables = tables[part] if isinstance(part, int) else tables.setdefault(part, {})
    tables[path[-1]] = value


def _assign(document: Any, path: KeyPath, source: str) -> None:
    """Tables that are missing on the way come with the value."""
    parent = value_at(document, path[:-1])
    if value_at(document, path) is not None:
        parent[path[-1]] = tomlkit.value(source)
    elif parent is None:
        _assign(document, path[:-1], _braced([_pair(path[-1], source)]))
    elif isinstance(parent, InlineTable):
        pairs = [*(pair for _, pair in _pairs(parent)), _pair(path[-1], source)]
        _assign(document, path[:-1], _braced(pairs))
    elif not isinstance(item := tomlkit.value(source), InlineTable):
        parent[path[-1]] = item
    elif len(path) == 1:
        parent[path[-1]] = _with_heading(item)
    else:
        _append_table(document, path, item)


def _append_table(document: Any, path: KeyPath, table: InlineTable) -> None:
    """After all its siblings, since the order of variables matters. So after a heading it needs one too."""
    places = [body[i] for body, i in _places(document, path[:-1])]
    own_key, parent = places[-1] if places else (None, value_at(document, path[:-1]))
    headings = (isinstance(item, Table) and not key.is_dotted() for key, item in parent.value.body if key)
    needs_heading = any(headings) and not (own_key and own_key.is_dotted())
    parent[path[-1]] = _with_heading(table) if needs_heading else table


def _pairs(table: InlineTable) -> list[tuple[str, str]]:
    """Each key, with the TOML that sets it."""
    items = {key: item for key, item in table.value.body if key is not None}
    return [
        (key.key, _pair(key.key, literal(table.unwrap()[key.key]) if key.is_dotted() else item.as_string()))
        for key, item in items.items()
    ]


def _pair(key: str | int, source: str) -> str:
    return f"{tomlkit.key(str(key)).as_string()} = {source}"


def _braced(pairs: list[str]) -> str:
    """tomlkit spaces a table in braces unevenly once it is changed, so such a table is written afresh."""
    return f"{{ {', '.join(pairs)} }}" if pairs else "{}"


def _with_heading(table: Any) -> Table:
    section = tomlkit.table()
    for key, item in table.value.body:
        if key is not None:
            section[key.key] = tomlkit.value(item.as_string())
    return section


def _places(node: Any, path: KeyPath) -> Iterator[tuple[list[Any], int]]:
    """Where the document holds a key: in several places, if its table is written in parts."""
    if isinstance(path[0], int):
        yield from _places(node[path[0]], path[1:]) if path[1:] else ()
        return
    body = (node if isinstance(node, Container) else node.value).body
    for i, (key, item) in enumerate(body):
        if key is not None and key.key == path[0]:
            yield from _places(item, path[1:]) if path[1:] else [(body, i)]


def _tables_in(item: Any) -> Iterator[Table]:
    if isinstance(item, Table):
        yield item
        for _, inner in item.value.body:
            yield from _tables_in(inner)


def _with_lost_comments(before: str, after: str) -> str:
    """A comment that went with its key comes back, on a line of its own."""
    comments = _comments(before)
    lost = Counter(comments.values()) - Counter(_comments(after).values())
    if not lost:
        return after
    old, new, lines = before.split("\n"), after.split("\n"), []
    for change, i, i_end, j, j_end in SequenceMatcher(None, old, new, autojunk=False).get_opcodes():
        for comment in (comments[k] for k in range(i, i_end) if change != "equal" and k in comments):
            lines += [comment] * (lost[comment] > 0)
            lost[comment] -= 1
        lines += new[j:j_end]
    return "\n".join(lines)


def _comments(text: str) -> dict[int, str]:
    """By line."""
    found = (match for match in _TEXT_OR_COMMENT.finditer(text) if match[1])
    return {text.count("\n", 0, match.start()): match[1].rstrip() for match in found}
