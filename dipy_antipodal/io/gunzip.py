"""Read a gzip file as the gzip program does: bytes after its end do no harm."""

import io
from pathlib import Path

from isal import igzip_lib

GZIP_MAGIC = b"\x1f\x8b"
_BLOCK = 2**20


class GzipStream(io.RawIOBase):
    """The unpacked bytes of a file, whose checksums are verified as they are passed.

    Reading raises EOFError if the file is cut short, and IsalError if it is damaged.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")
        self._member = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
        self._finished = False

    def read(self, size: int = -1) -> bytes:
        """Return `size` bytes, or fewer at the end."""
        parts = []
        while size and (part := self._unpack(size)) is not None:
            parts.append(part)
            size -= len(part) if size > 0 else 0
        return b"".join(parts)

    def _unpack(self, most: int) -> bytes | None:
        packed = b""
        if self._member.eof:
            packed = b"" if self._finished else self._after_member()
            if not packed.startswith(GZIP_MAGIC):
                self._finished = True
                return None
            self._member = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
        elif self._member.needs_input and not (packed := self._file.read(_BLOCK)):
            raise EOFError
        return self._member.decompress(packed, most)

    def _after_member(self) -> bytes:
        """Return the next bytes of the file, past any padding with zeros."""
        rest = self._member.unused_data.lstrip(b"\0")
        while len(rest) < len(GZIP_MAGIC) and (more := self._file.read(_BLOCK)):
            rest = (rest + more).lstrip(b"\0")
        return rest

    def close(self) -> None:
        """Close the file."""
        if hasattr(self, "_file"):  # it may have failed to open
            self._file.close()
        super().close()
