"""Writes a text .nl file in binary, line by line and without qso's parser."""

import struct

HEADER_LINES = 10
FIELDS = {"n": "d", "s": "h", "l": "l"}  # after any other key, they are integers
BODIES = {"x": "id", "d": "id", "J": "id", "G": "id", "V": "id"}  # other lines without a key hold one integer


def in_binary(text, order="<", form="b"):
    """Whole constants become short or long integers."""
    lines = [line.partition("#")[0].split() for line in text.splitlines()]
    header, records = lines[:HEADER_LINES], lines[HEADER_LINES:]
    header[0][0] = form + header[0][0][1:]
    header[5][2] = str("=<>".index(order))
    fields = FIELDS | {"o": "h" if form == "z" else "i"}

    def packed(types, words):
        numbers = [float(word) if kind == "d" else int(word) for kind, word in zip(types, words, strict=True)]
        return struct.pack(order + types, *numbers)

    data, key = "".join(" ".join(line) + "\n" for line in header).encode(), ""
    for first, *rest in records:
        if first[0] == "n" and float(first[1:]).is_integer() and abs(whole := int(float(first[1:]))) < 2**31:
            first = f"{'s' if abs(whole) < 2**15 else 'l'}{whole}"
        if first[0].isalpha():
            key, words = first[0], [first[1:], *rest] if first[1:] else []
            name = words.pop().encode() if key == "S" else b""
            body = ("id" if int(words[0]) & 4 else "ii") if name else BODIES.get(key, "i")
            data += key.encode() + packed(fields.get(key, "i" * len(words)), words)
            data += packed("i", [len(name)]) + name if name else b""
        elif key in "br":
            data += first.encode() + packed(("i" if first == "5" else "d") * len(rest), rest)
        else:
            data += packed(body, [first, *rest])
    return data
