"""What a person did in the form, as changes to a file's text. Pure.

The page holds the text that it began with and the edits since, so they can be made again on a newer text.
"""

from difflib import SequenceMatcher
from functools import lru_cache, partial, reduce
from typing import Any, Literal

from pydantic import NonNegativeInt

from qso.core.errors import ProblemError, listed
from qso.core.settings import Table
from qso.experiment.design import problem_table, solver_table
from qso.ui import rewrite
from qso.ui.rewrite import KeyPath, dotted, literal, tables_of, value_at
from qso.ui.textfile import Conflict
from qso.ui.widgets import Widget, lines_of, one_line, source_of

_REMEMBERED = 512  # steps, since each keystroke sends all the edits again
_SENSES = (("problem", "minimize"), ("problem", "maximize"))


class Edit(Table):
    action: Literal["set", "fill", "add", "rename", "remove", "text"]
    """An empty field removes its key with "set", and leaves it with "fill". "text" replaces the whole."""
    path: tuple[NonNegativeInt | str, ...] = ()
    text: str = ""
    widget: Widget = "value"


class Draft(Table):
    base: str
    edits: tuple[Edit, ...] = ()

    def text(self) -> str:
        text = reduce(_applied, self.edits, self.base)
        emptied = (edit.path[:-1] for edit in self.edits if edit.action in ("set", "remove"))
        return reduce(partial(_without_if_empty, self.base), dict.fromkeys(emptied), text)

    def text_on(self, newer: str) -> str:
        """With the edits made on a newer text, if it has the edited keys as they were."""
        if newer == self.base or not self.edits:
            return self.text() if self.edits else newer
        if changed := self._changed_in(newer):
            raise Conflict(
                f"Nothing was saved, since the file has changed elsewhere in {listed(changed, 5)} too. "
                "Discard shows it as it is now."
            )
        return Draft(base=newer, edits=self.edits).text()

    def _changed_in(self, newer: str) -> list[str]:
        try:
            then, now = tables_of(self.base), tables_of(newer)
        except ProblemError:
            return ["its text"]
        paths = dict.fromkeys(_up_to_a_list(edit.path) for edit in self.edits)
        return [dotted(path) or "its text" for path in paths if not path or _differs(then, now, path)]


def longhand(path: KeyPath, value: Any) -> Any:
    """The table that a variable's bare start, or the bare name of a problem or solver, stands for."""
    match path, value:
        case ("variables", _), int() | float():
            return {"start": value}
        case ("problems", int()), str():
            return problem_table(value)
        case ("solvers", int()), str():
            return solver_table(value)
    return value


@lru_cache(_REMEMBERED)
def _applied(text: str, edit: Edit) -> str:
    if edit.action == "text":
        return edit.text
    tables, path = tables_of(text), edit.path
    if not path:
        raise ProblemError(f"an edit to {edit.action} needs a key")
    if edit.action == "remove" or (edit.action == "set" and not edit.text.strip()):
        return rewrite.remove(_spelt_out(text, tables, path[:-1]), path)
    if edit.action == "rename":
        return _renamed(text, tables, path, edit.text.strip())
    if edit.action == "add":
        return _added(text, tables, path, source_of(edit.text, edit.widget))
    if edit.widget in ("lines", "objectives"):
        return _with_lines(text, tables, edit)
    return rewrite.assign(_spelt_out(text, tables, path[:-1]), path, source_of(edit.text, edit.widget))


def _spelt_out(text: str, tables: dict[str, Any], path: KeyPath) -> str:
    short = value_at(tables, path := path[:2])
    return text if (table := longhand(path, short)) is short else rewrite.assign(text, path, literal(table))


def _renamed(text: str, tables: dict[str, Any], path: KeyPath, name: str) -> str:
    if name == path[-1]:
        return text
    if not name or value_at(tables, (*path[:-1], name)) is not None:
        raise ProblemError(f"{dotted(path)}: " + (f"{name!r} is taken" if name else "it needs a name"))
    return rewrite.rename(text, path, name)


def _added(text: str, tables: dict[str, Any], path: KeyPath, source: str) -> str:
    """To the end of a list."""
    if not (entries := value_at(tables, path)):
        return rewrite.assign(text, path, f"[{source}]")
    if rewrite.has_headings(text, path):
        source = literal(longhand((*path, 0), tables_of(f"v = {source}")["v"]))
    return rewrite.insert(text, (*path, len(entries)), source)


def _with_lines(text: str, tables: dict[str, Any], edit: Edit) -> str:
    """Entries that are still there keep their spelling and their comments."""
    path, lines, old = edit.path, lines_of(edit.text), value_at(tables, edit.path)
    rivals = {key: own for key in _SENSES if key != path and (own := value_at(tables, key))}
    if edit.widget == "objectives":  # in a trade-off, each sense is a list
        for key in (key for key, own in rivals.items() if isinstance(own, str)):
            text = rewrite.assign(text, key, literal([rivals[key]]))
        if len(lines) == 1 and not rivals:
            return rewrite.assign(text, path, literal(lines[0]))
    if not isinstance(old, list):
        return rewrite.assign(text, path, literal(lines))
    changes = SequenceMatcher(None, [one_line(each) for each in old], lines, autojunk=False).get_opcodes()
    for _, i, i_end, j, j_end in reversed([change for change in changes if change[0] != "equal"]):
        for position in reversed(range(i + j_end - j, i_end)):
            text = rewrite.remove(text, (*path, position))
        for position, line in enumerate(lines[j:j_end], i):
            text = (rewrite.assign if position < i_end else rewrite.insert)(
                text, (*path, position), literal(line)
            )
    return text


def _without_if_empty(base: str, text: str, path: KeyPath) -> str:
    """An empty [calibration] would still ask for a calibration. Other headings that the file had stay."""
    try:
        is_empty = bool(path) and value_at(tables_of(text), path) == {}
        is_section = len(path) == 1 and path != ("calibration",) and path[0] in tables_of(base)
    except ProblemError:
        return text
    is_row = len(path) == 2 and path[0] in ("variables", "problems", "solvers")
    return rewrite.remove(text, path) if is_empty and not (is_section or is_row) else text


def _up_to_a_list(path: KeyPath) -> KeyPath:
    """A position means something only while its list is as it was."""
    return next((path[:i] for i, part in enumerate(path) if isinstance(part, int)), path)


def _differs(then: dict[str, Any], now: dict[str, Any], path: KeyPath) -> bool:
    """A key of a variable that has gone differs too, even if it had not been set."""
    if path[0] == "variables" and not all(isinstance(value_at(own, path[:2]), dict) for own in (then, now)):
        path = path[:2]
    return repr(value_at(then, path)) != repr(value_at(now, path))
