"""The front of a trade-off as the user stated it: variables by name, and objectives with their own signs."""

from collections.abc import Mapping, Sequence
from typing import Any

from qso.core.variables import Variables


def stated_front(
    facts: Sequence[Mapping[str, Any]] | None, variables: Variables, objectives: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """From the journal's points."""
    signs, points = [objective["sign"] for objective in objectives], []
    for point in facts or ():
        fun = [sign * value for sign, value in zip(signs, point["fun"], strict=True)]
        pairs = zip(signs, point["intervals"] or (), strict=False)
        intervals = [sorted(sign * end for end in ends) for sign, ends in pairs] or None
        points.append({**point, "x": variables.named(point["x"]), "fun": fun, "intervals": intervals})
    return points
