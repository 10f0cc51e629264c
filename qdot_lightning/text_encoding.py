"""How a user's text file is encoded."""

import codecs

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MOSTLY_ASCII, _MOST_ZEROS = 0.9, 0.6  # in UTF-16 nearly every other byte is zero, and few others are


def find_encoding(start: bytes) -> str:
    """The encoding of a text that starts with these bytes. All one-byte code pages share their ASCII."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        is_mostly_ascii = high_bytes.count(0) > _MOSTLY_ASCII * len(high_bytes) > 0
        if is_mostly_ascii and start.count(0) < _MOST_ZEROS * len(start):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
