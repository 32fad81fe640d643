"""The events that were predicted one by one and have had no target yet.

They tell a late target from a prompt one, and let the floor be paid on what was really served.
Pickled estimators name `Awaited` by this module's path.
"""

import array
import zlib
from typing import Any, NamedTuple

import numpy as np

from ctw_jax.estimators.events import Event

MOST_AWAITED = 4096
_ASKINGS = 3  # An event may be asked about so many times in a row, as for its class and its odds.


class Claim(NamedTuple):
    """Whether a target is that of the last prediction, and the answer to its event, if known.

    That is the baseline and then the prediction, `[2, width]`.
    """

    is_prompt: bool = False
    answer: np.ndarray | None = None


class Awaited:
    """A ring of the last predictions. It has only a checksum of each event, or 0 if it is free.

    Attributes:
      owed: how many of the next targets are for predictions that were made before it was.
      is_in_step: whether a target whose event it does not know is to count as prompt.
    """

    def __init__(self, width: int) -> None:
        self.owed, self.is_in_step, self.width = 0, False, width
        self._checksums = np.zeros(MOST_AWAITED, np.uint32)
        self._answers = np.zeros((MOST_AWAITED, 2, width))
        self._newest = self._claimed = 0  # These are places in the ring.
        self._asked = 0  # So many of the last calls were predictions of one event.

    def __getstate__(self) -> dict[str, Any]:
        """Most places are free, and a pickle leaves those out."""
        checksums = self._checksums.copy()
        return vars(self) | {"_checksums": checksums, "_answers": self._answers[checksums > 0]}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, _answers=np.zeros((MOST_AWAITED, 2, fields["width"])))
        self._answers[self._checksums > 0] = fields["_answers"]
        self._checksums = self._checksums.copy()  # joblib may have mapped it for reading only.

    def add(self, event: Event, baseline: np.ndarray, prediction: np.ndarray) -> None:
        """Notes a call that predicted one event."""
        checksum = _checksum(event)
        self._asked = self._asked + 1 if self._checksums[self._newest] == checksum else 1
        for _ in range(_predictions(self._asked) - _predictions(self._asked - 1)):
            self._newest = (self._newest + 1) % MOST_AWAITED
            answer = self._answers[self._newest]
            self._checksums[self._newest], answer[0], answer[1] = checksum, baseline, prediction

    def add_batch(self) -> None:
        """Notes that a batch was predicted or learned, which makes the next target late."""
        self._asked = 0

    def claim(self, event: Event) -> Claim:
        """Frees an event's place. Equal events are taken to get their targets in turn."""
        is_fresh, self._asked = self._asked > 0, 0
        if self.owed:
            self.owed -= 1
            return Claim()
        places = np.flatnonzero(self._checksums == _checksum(event))
        if not len(places):
            return Claim(self.is_in_step)
        place = self._claimed = min(places.tolist(), key=self._since_claimed)
        answer = self._answers[place].copy()
        self._checksums[place] = self._answers[place] = 0
        return Claim(is_fresh and place == self._newest, answer)

    def _since_claimed(self, place: int) -> int:
        return (place - self._claimed) % MOST_AWAITED


def _predictions(calls: int) -> int:
    """A few calls in a row for an equal event are one prediction, and more are one each."""
    return calls if calls > _ASKINGS else min(calls, 1)


def _checksum(event: Event) -> int:
    return zlib.crc32(array.array("d", [*event.x, *event.words, *event.values])) or 1
