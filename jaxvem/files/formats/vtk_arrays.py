"""The arrays of VTK's XML files. Reading what jaxvem writes must not need VTK."""

import base64
import lzma
import re
import zlib
from xml.etree.ElementTree import Element

import numpy as np

from jaxvem.files.source import MAX_BYTES, check_count, parse_numbers, parse_xml, within
from jaxvem.runtime.errors import MeshError


class XmlArrays:
    """The XML of a file, and its arrays in every encoding but LZ4."""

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
        self.word = np.dtype(
            self.order + ("u8" if self.root.get("header_type") == "UInt64" else "u4")
        )
        self.compressor = self.root.get("compressor", "")

    def array(self, element: Element | None, name: str, size: int | None = None) -> np.ndarray:
        with within(f"array {name!r}"):
            if element is None:
                raise MeshError("It is missing.")
            text = "".join([element.text or "", *(child.tail or "" for child in element)]).encode()
            kind = element.get("type", "")
            if not re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", kind):
                raise MeshError(f"The type {kind!r} is not a number type.")
            dtype = np.dtype(kind.lower()).newbyteorder(self.order)  # type: ignore[arg-type]
            most = MAX_BYTES if size is None else min(MAX_BYTES, size * dtype.itemsize)
            try:
                if element.get("format") == "binary":
                    values = np.frombuffer(self._bytes(b"".join(text.split()), True, most), dtype)
                elif element.get("format") == "appended":
                    source = self.appended[int(element.get("offset", "")) :]
                    values = np.frombuffer(self._bytes(source, not self.appended_raw, most), dtype)
                else:
                    values = parse_numbers(text)
            except MeshError:
                raise
            except (ValueError, zlib.error, lzma.LZMAError) as error:
                raise MeshError(f"Its data are truncated or damaged ({error}).") from None
            if size is not None and len(values) != size:
                raise MeshError(f"It has {len(values)} values instead of {size}.")
            return values

    def _bytes(self, source: bytes | memoryview, encoded: bool, most: int) -> bytes:
        """After a header with their length, or with the lengths of their compressed blocks."""

        def span(size: int) -> int:
            return -(-size // 3) * 4 if encoded else size

        def get(start: int, size: int) -> bytes:
            chunk = source[start : start + span(size)]
            data = base64.b64decode(chunk) if encoded else bytes(chunk)
            if len(data) < size:
                raise MeshError("Its data are truncated.")
            return data[:size]

        def header(n: int) -> list[int]:
            return np.frombuffer(get(0, n * self.word.itemsize), self.word).tolist()

        (first,), width = header(1), self.word.itemsize
        if not self.compressor:
            # Some writers encode the length on its own, which leaves padding after it.
            if encoded and source[span(width) - 1] == ord("="):
                return get(span(width), first)
            return get(0, width + first)[width:]
        if self.compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise MeshError(f"{self.compressor} is not supported. Save with ZLib, LZMA or none.")
        _, full, last, *sizes = header(3 + check_count(first, "blocks"))
        if full * (first - 1) + (last or full) > most:
            raise MeshError(f"It declares more than its limit of {most:,} bytes.")
        lengths = [full] * (first - 1) + [last or full]
        return self._inflated(get(span((3 + first) * width), sum(sizes)), sizes, lengths)

    def _inflated(self, packed: bytes, sizes: list[int], lengths: list[int]) -> bytes:
        start, blocks = 0, []
        for size, length in zip(sizes, lengths, strict=False):
            codec = zlib.decompressobj() if "ZLib" in self.compressor else lzma.LZMADecompressor()
            blocks.append(codec.decompress(packed[start : start + size], length + 1))
            if len(blocks[-1]) != length or not codec.eof:
                raise MeshError("A compressed block is truncated or damaged.")
            start += size
        return b"".join(blocks)
