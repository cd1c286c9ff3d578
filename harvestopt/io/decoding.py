"""Turn the bytes of a text file into text, whichever program saved it."""

import re

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "utf_16_le", "utf_16_be"]
"""The encodings that editors, spreadsheets and shells write, the likeliest first."""


def decode(content: bytes) -> str:
    """The text of a file, without its byte-order mark.

    Raises UnicodeError, which is a ValueError, if the content is text in none of the usual encodings.
    """
    from charset_normalizer import from_bytes

    matches = from_bytes(content, cp_isolation=_ENCODINGS, threshold=1, preemptive_behaviour=False)
    # Almost any bytes pass for UTF-16, but then give no ASCII character, which every table and document has.
    plausible = [match for match in matches if re.search("^$|[ -~]", str(match))]
    if not plausible:
        raise UnicodeError("the text is not in UTF-8, UTF-16 or Windows-1252")
    # The library's own ranking goes by language, and misreads short tables of numbers.
    return str(min(plausible, key=lambda match: _ENCODINGS.index(match.encoding)))
