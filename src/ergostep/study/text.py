"""The encoding of a file that a user wrote."""

import codecs

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def encoding_of(head: bytes) -> str:
    """The codec for a file that starts with `head`: UTF-8 unless the bytes show otherwise."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    # Unmarked UTF-16 has a zero byte beside each ASCII character.
    if head[1:200:2].count(0) > len(head[:200]) / 4:
        return "utf-16-le"
    if head[0:200:2].count(0) > len(head[:200]) / 4:
        return "utf-16-be"
    return "utf-8-sig"
