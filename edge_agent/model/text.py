"""Decodes text files as editors and spreadsheets save them, and makes text safe to put in a spreadsheet."""

import codecs

BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # It must come before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
UTF16_SAMPLE_BYTES = 200  # Enough to see that every other byte is zero, as in mostly ASCII text.
FORMULA_PREFIXES = ("=", "+", "-", "@")


def guess_encoding(start: bytes) -> str:
    """Return the likeliest encoding of a file from its first bytes. What is not Unicode is taken as Windows-1252."""
    for mark, encoding in BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    sample = start[:UTF16_SAMPLE_BYTES]
    if sample[1::2].count(0) > len(sample) / 4:
        return "utf-16-le"
    if sample[0::2].count(0) > len(sample) / 4:
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)  # The bytes may end in the middle of a character.
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def decode_text(content: bytes) -> str:
    """Decode a whole text file in its likeliest encoding, replacing any invalid bytes."""
    return content.decode(guess_encoding(content), errors="replace")


def as_cell(value: object) -> object:
    """Return a value for a CSV cell, with an apostrophe before any text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(FORMULA_PREFIXES):
        return f"'{value}"
    return value
