"""Read and write at an offset in one system call.

Each call hands the interpreter lock to another thread, and thousands of extra
seeks would cost a tenth of a fit's time. Windows has to seek.
"""

import io
import os

import numpy as np


def read_at(file: io.FileIO, offset: int, out: np.ndarray) -> None:
    """Fill bytes (n,) from an unbuffered file, or raise EOFError."""
    rest = out.data
    while rest:
        if hasattr(os, "preadv"):
            count = os.preadv(file.fileno(), [rest], offset)
        else:
            file.seek(offset)
            count = file.readinto(rest) or 0
        if not count:
            raise EOFError
        rest, offset = rest[count:], offset + count


def write_at(file: io.FileIO, offset: int, data: np.ndarray) -> None:
    """Store bytes (n,) in an unbuffered file."""
    rest = data.data
    while rest:
        if hasattr(os, "pwrite"):
            count = os.pwrite(file.fileno(), rest, offset)
        else:
            file.seek(offset)
            count = file.write(rest)
        rest, offset = rest[count:], offset + count
