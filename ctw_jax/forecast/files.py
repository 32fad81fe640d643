"""Feeds a whole file to a forecaster, in flat memory if its rows allow that."""

import contextlib
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import pandas as pd

from ctw_jax._support.files import PathLike
from ctw_jax.forecast.forecaster import Forecaster
from ctw_jax.tables import reader
from ctw_jax.tables.files.decoding import open_bytes
from ctw_jax.tables.schema import LateSeriesError

_ROWS_PER_SERIES = 32  # A chunk of interleaved series is worth playing once each has this many.


class Sink(Protocol):
    """Takes the results as they come, numbered from the forecaster's first row."""

    def restart(self) -> None:
        """Forgets the results so far."""

    def add(self, result: pd.DataFrame) -> None:
        """Takes in the next results."""


class Fitted(NamedTuple):
    """The forecaster after the file, and the notes that were given on the way."""

    forecaster: Forecaster
    notes: list[str]


def fit_file(
    make: Callable[[], Forecaster],
    path: PathLike,
    encoding: str | None,
    sheet: str | None,
    sink: Sink,
) -> Fitted:
    """Streams the file into the forecaster that `make` returns, and then adds its forecast.

    A file may turn out to be unsorted, or to have series that its first rows did not show. It is
    then read again as a whole, by a new forecaster. One whose rows are joined is read so at once.
    """
    forecaster = make()
    options, code_page = forecaster.options, forecaster.spelling.code_page
    with open_bytes(path) as raw:
        for again, whole in enumerate([bool(options.aggregate), True]):
            if again:
                forecaster = make()
                sink.restart()
            unread = reader.frames(raw, path, options.target, encoding, sheet, code_page)
            frames = _read_ahead(unread)
            with warnings.catch_warnings(record=True) as notes, contextlib.closing(frames):
                warnings.simplefilter("always", UserWarning)
                if _feed(forecaster, _joined(frames, forecaster, whole), sink):
                    break
    return Fitted(forecaster, list(dict.fromkeys(str(note.message) for note in notes)))


def _feed(forecaster: Forecaster, chunks: Iterator[pd.DataFrame], sink: Sink) -> bool:
    """Returns whether it got through the file.

    A thread hands the results of each chunk to the sink, while the model plays the next chunk.
    """
    with ThreadPoolExecutor(1) as pool:
        handing = pool.submit(lambda: None)
        for number, frame in enumerate(chunks):
            if number and forecaster._timeline.disorder:
                return False
            try:
                result = forecaster.update(frame)
            except LateSeriesError:
                if number:
                    return False
                raise
            if number and forecaster._timeline.disorder:
                return False
            handing.result()
            before = forecaster._timeline.rows - len(result)
            handing = pool.submit(sink.add, _numbered(result, before))
        future = forecaster._future(None) if forecaster.options.horizon else None
        handing.result()
    if future:
        rows, had = future
        sink.add(_numbered(rows[~had], forecaster._timeline.rows))
    return True


def _read_ahead(frames: Iterator[pd.DataFrame]) -> Generator[pd.DataFrame, None, None]:
    """Reads the next frame in a thread, while the compiled model works on this one."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, frames, None)
        while (frame := coming.result()) is not None:
            coming = pool.submit(next, frames, None)
            yield frame


def _joined(
    frames: Iterator[pd.DataFrame], forecaster: Forecaster, whole: bool
) -> Iterator[pd.DataFrame]:
    """Joins the frames into one if `whole`, and else into chunks that suit the number of series."""
    held: list[pd.DataFrame] = []
    wanted = 0
    for frame in frames:
        held.append(frame)
        if not whole and sum(map(len, held)) >= wanted:
            yield pd.concat(held) if len(held) > 1 else frame
            learned = forecaster._require_rows()
            # Series with no state play their rows again, so a chunk is at least as long as those.
            replayed = int(learned.panel.unplayed.sum())
            wanted = max(_ROWS_PER_SERIES * len(learned.timeline.names), replayed)
            held = []
    if held:
        yield pd.concat(held)


def _numbered(result: pd.DataFrame, before: int) -> pd.DataFrame:
    return result.set_axis(range(before + 1, before + len(result) + 1))
