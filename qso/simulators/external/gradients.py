"""Read the gradients that a program writes beside its outputs. Pure. NaN stands for an unknown entry."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from qso.core.errors import listed
from qso.core.outputs import names_of
from qso.formats.labels import Labels
from qso.simulators.external.labelled import json_object
from qso.simulators.external.tokens import COMMENT, Notation, Unreadable

KEYS = ("jacobian", "jac", "gradients", "gradient")
"""Under any of which a JSON object holds them."""

_HESSIAN, _GRADIENT = re.compile(r"\[\s*\[[^\]]*\]\s*\]"), re.compile(r"\[([^\]]*)\]")


def from_json(text: str, outputs: Any, notation: Notation) -> Any:
    """As a Python simulator would return them. Rows of outputs that are not read are left out."""
    content = None
    with suppress(ValueError, RecursionError):
        content = json_object(text)
    entries = dict(content) if isinstance(content, tuple) else {}
    given = _plain(next((value for key, value in entries.items() if key.lower() in KEYS), None), notation)
    if not (isinstance(given, dict) and given.keys() <= entries.keys()):
        return given
    labels, rows = Labels(given), list(given.values())
    return {name: rows[found[0]] for name in names_of(outputs) or () if (found := labels.find(name))}


def from_dakota(text: str, count: int, variables: Sequence[str], notation: Notation) -> Any:
    """One in brackets for each of `count` outputs, with an entry for each of these variables."""
    found = _GRADIENT.findall(_HESSIAN.sub(" ", COMMENT.sub("", text)))
    if not found:
        return None
    if len(found) != count:
        raise Unreadable(
            f"expected {count} gradients in brackets, one for each output, but found {len(found)}"
        )
    rows = [[_entry(token, notation) for token in notation.tokens(row)] for row in found]
    for row in (row for row in rows if len(row) != len(variables)):
        raise Unreadable(
            f"expected {len(variables)} entries in each gradient ({listed(variables)}), but found {len(row)}"
        )
    return [dict(zip(variables, row, strict=True)) for row in rows]


def _plain(value: Any, notation: Notation) -> Any:
    if isinstance(value, tuple):
        return {key: _plain(entry, notation) for key, entry in value}
    if isinstance(value, list):
        return [_plain(entry, notation) for entry in value]
    return None if value is None else _entry(value, notation)


def _entry(token: Any, notation: Notation) -> float:
    if (number := notation.read(token)) is None and not notation.is_value(str(token)):
        raise Unreadable(f"a gradient holds {token!r}, which is not a number")
    return math.nan if number is None else number
