"""This module finds out how a user's text file is encoded."""

import codecs

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Text with no mark is taken for UTF-16 if more than this share of its high bytes are zero, as those of ASCII are.
_MOSTLY_ASCII = 0.9
# Less than this share of all its bytes must then be zero, since few of the low bytes of a text are.
_MOST_ZEROS = 0.6


def find_encoding(start: bytes) -> str:
    """Return the encoding of a text that starts with these bytes.

    Text that is not Unicode is taken for cp1252, since all one-byte code pages share their ASCII.
    """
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
