"""Find the line in which a program says what went wrong. Pure."""

import re

_WORDS = (b"error", b"fatal", b"abort", b"exception", b"fail", b"cannot", b"not found")
_MOST_LINES = 200  # for each word
_HARMLESS = re.compile(
    r"(?i)^note:|^raise |\b(no|0|without) (error|fail)"
    r"|(error|fail)\w*(\s+\w+)?\s*[:=]\s*[-+.\d][-+.\de]*\s*($|[,;%])"
)
_RANKS = (
    re.compile(r"\b(ERROR|FATAL)\b|(?i:\bfatal\b)|(?i:error|exception)\w*( \d+)? ?:"),
    re.compile(r"(?i)^\W*error(?! (tol|est|norm|bound))\b|\b(abort|cannot|failed|not found)"),
)


def rank(line: str) -> int:
    """0 for a line that surely reports an error, 1 for one that probably does, and 2 for any other."""
    return next((i for i, form in enumerate(_RANKS) if form.search(line)), len(_RANKS))


def error_line(output: bytes) -> str | None:
    """The first of the surest lines. One that only counts or measures errors is none."""
    lowered, lines = output.lower(), {}
    for word in _WORDS:
        end = 0
        for _ in range(_MOST_LINES):
            if (hit := lowered.find(word, end)) < 0:
                break
            start, end = lowered.rfind(b"\n", 0, hit) + 1, lowered.find(b"\n", hit) % (len(lowered) + 1)
            lines[start] = " ".join(
                output[max(start, hit - 100) : min(end, hit + 200)].decode(errors="replace").split()
            )
    in_order = (line for _, line in sorted(lines.items()))
    reports = (line for line in in_order if rank(line) < len(_RANKS) and not _HARMLESS.search(line))
    return min(reports, key=rank, default=None)
