"""This module decodes the arrays of VTK's XML files, so that reading them does not need VTK."""

import base64
import lzma
import re
import zlib
from xml.etree.ElementTree import Element

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files.source import MAX_BYTES, check_count, error_context, parse_numbers, parse_xml


class XmlArrays:
    """This class parses a file's XML, and decodes its arrays in every encoding except LZ4."""

    def __init__(self, data: bytes) -> None:
        # Raw appended data is not XML, so it is cut off before parsing.
        appended = re.search(rb"<AppendedData([^>]*)>\s*_", data)
        self.appended = memoryview(data)[appended.end() :] if appended else memoryview(b"")
        self.appended_raw = appended is not None and b"raw" in appended[1]
        text = data[: appended.start()] + b"</VTKFile>" if appended else data
        if b"<!DOCTYPE" in text:
            raise MeshError("The file has a DOCTYPE, which no VTU file needs. Remove it.")
        self.root = parse_xml(text)
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        is_64_bit = self.root.get("header_type") == "UInt64"
        self.word = np.dtype(self.order + ("u8" if is_64_bit else "u4"))  # the type of a length
        self.compressor = self.root.get("compressor", "")

    def array(self, element: Element | None, name: str, size: int | None = None) -> np.ndarray:
        """Decode a DataArray element as a flat array, which must have ``size`` values if given."""
        with error_context(f"array {name!r}"):
            if element is None:
                raise MeshError("It is missing.")
            text = "".join([element.text or "", *(child.tail or "" for child in element)]).encode()
            kind = element.get("type", "")
            if not re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", kind):
                raise MeshError(f"The type {kind!r} is not a number type.")
            dtype = np.dtype(kind.lower()).newbyteorder(self.order)  # type: ignore[arg-type]
            max_bytes = MAX_BYTES if size is None else min(MAX_BYTES, size * dtype.itemsize)
            try:
                if element.get("format") == "binary":
                    data = self._decode(b"".join(text.split()), True, max_bytes)
                elif element.get("format") == "appended":
                    source = self.appended[int(element.get("offset", "")) :]
                    data = self._decode(source, not self.appended_raw, max_bytes)
                else:
                    data = None
                values = parse_numbers(text) if data is None else np.frombuffer(data, dtype)
            except MeshError:
                raise
            except (ValueError, zlib.error, lzma.LZMAError) as error:
                raise MeshError(f"Its data are truncated or damaged ({error}).") from None
            if size is not None and len(values) != size:
                raise MeshError(f"It has {len(values)} values instead of {size}.")
            return values

    def _decode(self, source: bytes | memoryview, encoded: bool, max_bytes: int) -> bytes:
        """Return the bytes of the binary array at the start of ``source``.

        The array follows a header with its length, or with the lengths of its compressed blocks.
        ``encoded`` says that it is in Base64, and ``max_bytes`` limits its size after
        decompression.
        """

        def encoded_size(size: int) -> int:
            """Return the length in ``source`` of ``size`` bytes: 4 ⌈size / 3⌉ in Base64."""
            return -(-size // 3) * 4 if encoded else size

        def get(start: int, size: int) -> bytes:
            """Return ``size`` decoded bytes, from the offset ``start`` in ``source``."""
            chunk = source[start : start + encoded_size(size)]
            data = base64.b64decode(chunk) if encoded else bytes(chunk)
            if len(data) < size:
                raise MeshError("Its data are truncated.")
            return data[:size]

        def header(n: int) -> list[int]:
            """Return the first n integers of the array's header."""
            return np.frombuffer(get(0, n * self.word.itemsize), self.word).tolist()

        (first,), width = header(1), self.word.itemsize
        if not self.compressor:
            # Some writers encode the length on its own, which leaves padding after it.
            if encoded and source[encoded_size(width) - 1] == ord("="):
                return get(encoded_size(width), first)
            return get(0, width + first)[width:]
        if self.compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise MeshError(f"{self.compressor} is not supported. Save with ZLib, LZMA or none.")
        # The header holds the number of blocks, the decompressed size of a full block and of the
        # last (or 0 if that is full too), and the compressed size of each.
        _, full, last, *sizes = header(3 + check_count(first, "blocks"))
        if full * (first - 1) + (last or full) > max_bytes:
            raise MeshError(f"It declares more than its limit of {max_bytes:,} bytes.")
        lengths = [full] * (first - 1) + [last or full]
        return self._decompress(get(encoded_size((3 + first) * width), sum(sizes)), sizes, lengths)

    def _decompress(self, packed: bytes, sizes: list[int], lengths: list[int]) -> bytes:
        """Decompress consecutive blocks of these ``sizes``, which must expand to ``lengths``."""
        start, blocks = 0, []
        for size, length in zip(sizes, lengths, strict=False):
            codec = zlib.decompressobj() if "ZLib" in self.compressor else lzma.LZMADecompressor()
            # Asking for one byte more reveals a block that is too long, without expanding it all.
            blocks.append(codec.decompress(packed[start : start + size], length + 1))
            if len(blocks[-1]) != length or not codec.eof:
                raise MeshError("A compressed block is truncated or damaged.")
            start += size
        return b"".join(blocks)
