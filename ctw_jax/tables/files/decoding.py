"""Opens a file or standard input, whatever its compression and its encoding."""

import bz2
import codecs
import contextlib
import gzip
import io
import itertools
import lzma
import math
import re
import shutil
import sys
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from typing import IO, Any, TextIO

from ctw_jax._support.extras import require
from ctw_jax._support.files import PathLike

_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
# charset_normalizer ranks code pages by how much the text looks like prose, which a table does not.
# With a `chunk_size` of 0 it only asks which of them can decode the bytes, and UTF-8 comes first.
_UNICODE = ["utf_8", "utf_16", "utf_32"]
# With no byte-order mark, UTF-16 can decode nearly any bytes, so it needs a file of many zeros.
_WIDE_CODE_PAGES = {"cp_isolation": ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]}
CODE_PAGE = "cp1252"
_BLOCK = 1 << 16  # Files are examined this many bytes at a time.


@contextlib.contextmanager
def open_bytes(path: PathLike) -> Iterator[IO[bytes]]:
    """Opens `path`, or standard input for "-", and unpacks it. It can be read more than once."""
    with contextlib.ExitStack() as stack:
        raw: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if path == "-" or not raw.seekable():
            pipe, raw = raw, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, raw)
        head = head_of(raw)
        for magic, module in _COMPRESSED.items():
            if re.match(magic, head):
                raw = stack.enter_context(module.open(raw))
        try:
            yield raw
        except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from None


@contextlib.contextmanager
def as_text(
    raw: IO[bytes], path: PathLike, encoding: str | None, code_page: str = CODE_PAGE
) -> Iterator[TextIO]:
    """Decodes the file `raw` from its start, and leaves it open.

    With no `encoding`, it is in Unicode or else in the `code_page`.
    """
    try:
        encoding = codecs.lookup(encoding or _encoding(raw, path, code_page)).name
        raw.seek(0)
        text = io.TextIOWrapper(raw, "utf-8-sig" if encoding == "utf-8" else encoding, newline="")
        try:
            yield text
        finally:
            if not raw.closed:
                text.detach()
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"cannot read {path} as {encoding}: {error}; set --encoding") from None


def head_of(raw: IO[bytes]) -> bytes:
    """Returns the first bytes of a file, and rewinds it."""
    raw.seek(0)
    head = raw.read(_BLOCK)
    raw.seek(0)
    return head


def _encoding(raw: IO[bytes], path: PathLike, code_page: str) -> str:
    """Asks charset_normalizer which of UTF-8, UTF-16, UTF-32 and `code_page` the file is in."""
    head = head_of(raw)
    narrow = {"cp_isolation": [*_UNICODE, code_page], "chunk_size": 0}
    pages = _WIDE_CODE_PAGES if head.count(0) > len(head) / 4 else narrow
    matches = require("charset_normalizer").from_bytes(
        _sample(raw), steps=1, threshold=math.inf, preemptive_behaviour=False, **pages
    )
    found = matches.best()
    if found is None:
        raise ValueError(f"{path} is not text in UTF-8, UTF-16 or {code_page}; see --encoding")
    if not found.encoding.startswith(("utf", "ascii")):
        warnings.warn(f"{path} is not UTF-8; read as {code_page} (see --encoding)", stacklevel=2)
    return found.encoding


def _sample(raw: IO[bytes]) -> bytes:
    """Returns the first block that is not plain ASCII, or else the first, with no character cut."""
    head = head_of(raw)
    blocks = iter(lambda: raw.read(_BLOCK), b"")
    sample = bytearray(next(itertools.filterfalse(bytes.isascii, blocks), head))
    while not sample[-2:].isascii() and (more := raw.read(4)):
        sample += more
    return bytes(sample)
