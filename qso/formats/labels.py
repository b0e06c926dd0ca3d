"""Match names with the labels that programs and people give to numbers. A label counts only as a whole."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

_BRACKETED = re.compile(r"(.*?\S)(\s*)[\[(]([^\[\]()]{0,30}(?:\([^()]{0,20}\)[^\[\]()]{0,10})?)[\])]")
_NO_UNIT = re.compile(
    r"(?i)\b(max|maximum|minimum|mean|average|avg|median|std|stdev|sd|var|variance|error|err|total|sum|peak"
    r"|worst|best|initial|first|last|old|previous|target|limit|lower|upper|se|sem|ci|rms"
    r"|p\d+|\d+ ?(th|%)|\d\d+|[02-9])(?!\w)"
)
_LONG_WORD = re.compile(
    r"(?i)(?!met[er]{2}|percent|second|minute|kelvin|degree|fraction|count)[a-z]{4,}[a-rt-z]"
)


def folded(label: str) -> str:
    """Without letter case or quotes, and with an underscore between words."""
    return re.sub(
        r"[\s\-_.]+", "_", unicodedata.normalize("NFKC", label).strip("\ufeff\u200b\"'# .").casefold()
    )


def stem(label: str) -> str:
    """Folded, and without anything in brackets at its end."""
    return folded(found[1] if (found := _BRACKETED.fullmatch(label.strip("\"' "))) else label)


class Labels:
    """An index of labels. `wait` is found as `wait`, else as `Wait`, else as `wait [s]`."""

    def __init__(self, labels: Iterable[str]) -> None:
        self._labels = list(labels)
        self._exact: dict[str, list[int]] = defaultdict(list)
        self._folded: dict[str, list[int]] = defaultdict(list)
        self._stems: dict[str, list[int]] = defaultdict(list)
        for i, label in enumerate(self._labels):
            self._exact[label].append(i)
            self._folded[folded(label)].append(i)
            if label.rstrip("\"' ").endswith((")", "]")):
                self._stems[stem(label)].append(i)

    def find(self, name: str) -> list[int]:
        """The positions of the labels that match best."""
        if found := self._exact.get(name) or self._folded.get(folded(name)):
            return found
        found = self._stems.get(folded(name), [])
        return found if all(_has_unit(self._labels[i]) for i in found) else []


def _has_unit(label: str) -> bool:
    """Not a statistic, as in wait (max), or an index, as in wait[1]."""
    found = _BRACKETED.fullmatch(label.strip("\"' "))
    if found and label.rstrip("\"' ").endswith(")") and _LONG_WORD.fullmatch(found[3]):
        return False
    if found is None or (found[3].isdigit() and not found[2]):
        return False
    return not _NO_UNIT.search(re.sub(r"(?<=[^\W\d])[\^*]*-?\d\b", "", found[3]))  # but for powers, as in m^2
