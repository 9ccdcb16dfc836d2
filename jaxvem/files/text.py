"""Text as editors on any system save it."""

import codecs

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it goes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, without the byte-order mark and with LF line ends.

    A legacy code page cannot be told from its bytes, so it raises a ValueError with the line.
    """
    data = unix_lines(as_utf8(data))
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line}: byte 0x{data[error.start]:02x} is not UTF-8, and its code page is "
            "unknown. Save the file as UTF-8."
        ) from None


def as_utf8(data: bytes) -> bytes:
    """Re-encode marked or UTF-16 text as plain UTF-8. Other data, binary included, is unchanged."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding == "utf-8-sig":
        return data[3:]
    if encoding is None and len(data) >= 4:
        # Every format here begins in ASCII, whose UTF-16 has a zero in every other byte.
        pattern = "".join("x" if byte else "0" for byte in data[:4])
        encoding = {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(pattern)
    if encoding is None:
        return data
    try:
        return data.decode(encoding).encode("utf-8")
    except UnicodeDecodeError as error:
        raise ValueError(
            f"byte {error.start}: the {encoding.upper()} text is truncated or damaged."
        ) from None


def unix_lines(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
