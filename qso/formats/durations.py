"""Lengths of time as people write them."""

import re
from typing import Any

_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def seconds(duration: Any) -> Any:
    """A number of seconds, or a text such as "90s", "10m" or "1h 30m"."""
    if not isinstance(duration, str):
        return duration
    part = r"\s*(\d+(?:\.\d+)?)\s*(ms|sec|s|min|m|h|d)\s*"
    text = duration.lower() + "s" * bool(re.fullmatch(r"[\d.\s]+", duration))
    if not re.fullmatch(f"(?:{part})+", text):
        raise ValueError(f'{duration!r} is no duration; write seconds, or for instance "10m" or "1.5h"')
    return sum(float(number) * _SECONDS[unit] for number, unit in re.findall(part, text))
