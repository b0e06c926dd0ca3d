"""Check tables of settings with pydantic, and word the first mistake as one line with a fix."""

from collections.abc import Mapping
from types import UnionType
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from qso.core.errors import ProblemError, suggest


class Table(BaseModel):
    """Settings with known keys."""

    model_config = ConfigDict(extra="forbid", frozen=True)


T = TypeVar("T", bound=Table)


def read_table(table: type[T], given: Mapping[str, Any], name: str = "") -> T:
    """Raises "key: what is wrong; the likely fix", with `name` leading the key."""
    try:
        return table.model_validate(given)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
    *parents, last = first["loc"] or ("",)
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in (name, *first["loc"]))
    match first["type"]:
        case "extra_forbidden":
            cause = f"unknown key; {suggest(str(last), _keys(table, parents))}"
        case "missing":
            cause = "missing; add it"
        case "value_error":
            cause = str(first["ctx"]["error"])
        case "model_type" | "dict_type":
            cause = f"should be a table of keys and values, not {first['input']!r}"
        case _:
            cause = f"{first['msg'].removeprefix('Input ')}, not {first['input']!r}"
    raise ProblemError(f"{key.strip('.')}: {cause}")


def _keys(table: Any, path: list[str | int]) -> list[str]:
    for part in path:
        fields = getattr(table, "model_fields", None)
        table = fields[part].annotation if fields else get_args(table)[-1]
        table = get_args(table)[0] if get_origin(table) in (Annotated, UnionType) else table
    return [field.alias or name for name, field in table.model_fields.items()]
