"""Finds a public CSV file in a folder, or downloads it there."""

import csv
import dataclasses
import gzip
import io
import os
import tempfile
import zipfile
import zlib
from pathlib import Path

import numpy as np

from ctw_jax._support.extras import require

Columns = dict[str, np.ndarray]  # Each column is an array of strings.
Folder = str | os.PathLike[str] | None
_TIMEOUT = 30  # A server that is silent for this many seconds has failed.
_RETRIES = 3
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, csv.Error, zipfile.BadZipFile, zlib.error)


class DatasetError(OSError):
    """A data set is absent or damaged. The message says which file to put where."""


@dataclasses.dataclass(frozen=True)
class PublicFile:
    """A CSV file that is published as `member` of a zip archive, and what it must hold."""

    name: str
    url: str
    member: str
    columns: tuple[str, ...]
    rows: int

    def find(self, data_dir: Folder) -> Path | None:
        """Returns the path of the file or of its gzipped form, if the folder has either."""
        paths = (folder(data_dir) / name for name in (self.name, self.name + ".gz"))
        return next(filter(Path.is_file, paths), None)

    def load(self, data_dir: Folder, download: bool) -> Columns:
        """Returns the file's columns. If `download` is true, a missing file is fetched first."""
        path = folder(data_dir) / self.name
        if found := self.find(data_dir):
            try:
                return self._parse(_unpacked(found.name, found.read_bytes()))
            except _UNREADABLE as error:
                raise self._error(f"{found} is damaged: {error}", path) from error
        if not download:
            raise self._error(f"{self.name} was not found", path)
        try:
            return self._download(path)
        except (ImportError, *_UNREADABLE) as error:
            raise self._error(f"{self.name} could not be downloaded: {error}", path) from error

    def _download(self, path: Path) -> Columns:
        """Downloads the file, and moves it to `path` only after it has been checked."""
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            archive, whole = Path(scratch, "archive.zip"), Path(scratch, self.name)
            _fetch(self.url, archive)
            with zipfile.ZipFile(archive) as opened:
                content = _unpacked(self.member, opened.read(self.member))
            columns = self._parse(content)
            whole.write_bytes(content)
            whole.replace(path)
        return columns

    def _parse(self, content: bytes) -> Columns:
        text = io.StringIO(content.decode("utf-8-sig"), newline="")
        header, *rows = filter(None, csv.reader(text))
        if missing := set(self.columns) - set(header):
            raise ValueError(f"it lacks the columns {sorted(missing)}")
        if (whole := sum(len(row) == len(header) for row in rows)) != self.rows:
            raise ValueError(f"it has {whole:,} whole rows, not {self.rows:,}")
        return {name: np.array(cells) for name, *cells in zip(header, *rows, strict=True)}

    def _error(self, cause: str, path: Path) -> DatasetError:
        return DatasetError(
            f"{cause}. Get {self.url}, unpack it, and put {self.member} in {path.parent}, "
            "or point data_dir or CTW_JAX_DATA at a folder that has it"
        )


def folder(data_dir: Folder) -> Path:
    """Returns `data_dir`, or else `$CTW_JAX_DATA`, or else ctw_jax in the user's cache folder."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "ctw_jax")
    return Path(data_dir or os.environ.get("CTW_JAX_DATA") or cache).expanduser()


def _fetch(url: str, path: Path) -> None:
    """Downloads `url`. The file has no known hash, so its contents are checked afterwards."""
    pooch, name = require("pooch"), path.name
    source = pooch.create(
        path.parent, "", registry={name: None}, urls={name: url}, retry_if_failed=_RETRIES
    )
    source.fetch(name, downloader=pooch.HTTPDownloader(timeout=_TIMEOUT))


def _unpacked(name: str, content: bytes) -> bytes:
    return gzip.decompress(content) if name.endswith(".gz") else content
