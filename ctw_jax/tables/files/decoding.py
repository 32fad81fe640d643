"""Opens a file or standard input, whatever its compression and its encoding."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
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
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # This must come first, as it starts with UTF-16's mark.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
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
def as_text(raw: IO[bytes], path: PathLike, encoding: str | None) -> Iterator[TextIO]:
    """Decodes the file `raw` from its start, and leaves it open."""
    try:
        encoding = codecs.lookup(encoding or _detect(raw, path)).name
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


def _detect(raw: IO[bytes], path: PathLike) -> str:
    """Finds the encoding from a byte-order mark, from zero bytes, or else by trying UTF-8."""
    head = head_of(raw)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 4:  # In UTF-16, every other byte of Latin text is zero.
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    decoder, block = codecs.getincrementaldecoder("utf-8")(), b""
    try:
        while block := raw.read(_BLOCK):
            decoder.decode(block)
        return "utf-8"
    except UnicodeDecodeError:
        guesses = require("charset_normalizer").from_bytes(block)
    # A few accents fit many code pages. The commonest is taken whenever it is among them.
    possible = [name for guess in guesses for name in guess.could_be_from_charset]
    if not possible and 0 in block:
        raise ValueError(f"{path} is not text in any known encoding; set --encoding if it is")
    # Failing all else, Latin-1 keeps the numbers right and different labels different.
    encoding = "cp1252" if "cp1252" in possible else [*possible, "latin-1"][0]
    warnings.warn(f"{path} is not UTF-8; read as {encoding} (see --encoding)", stacklevel=2)
    return encoding
