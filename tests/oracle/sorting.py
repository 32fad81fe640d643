"""Whether a model's batches come sorted by their targets, and how its level then moves."""

import numpy as np

from oracle.scales import RECENCY, ratio


def entropy(counts):
    return -sum(count * np.log(count / counts.sum()) for count in counts if count)


class Sorting:
    """That of one output. `kind` is its class, or None for any number but 0."""

    def __init__(self, kind):
        self.kind = kind
        self.counts, self.last = np.zeros((2, 2))
        self.expected = self.evidence = self.span = self.wariness = self.usual_size = 0
        self.has_turned = False

    def pair(self, y):
        is_first = y != 0 if self.kind is None else y == self.kind
        return np.array([is_first, not is_first], float)

    def has_one_kind(self, y):
        """Whether all targets so far, with these, are of one kind."""
        return not (self.counts + sum(map(self.pair, y))).all()

    def open(self, y, weight, is_first):
        """Looks at a batch, and returns the least share of its kinds that has come before."""
        rows = sum(map(self.pair, y))
        batch = rows * weight / len(y)
        after = self.counts + batch
        familiarity = (self.counts / np.where(rows, after, 1))[rows > 0].min()
        self.evidence = 0 if rows.all() else self.evidence + entropy(after) - entropy(self.counts)
        kind, last_kind, common = (own[0] > own[1] for own in (rows, self.last, after))
        has_turned = kind != last_kind
        if last_kind == common:
            self.usual_size = self.last.sum()
        is_rare = not rows.all() and kind != common
        is_small = is_rare and 2.5 * len(y) < self.usual_size

        is_odd = is_first or (has_turned and self.evidence > 23)
        if is_odd and (self.kind is not None or not common):
            cycle = weight / (after[rows > 0].sum() / after.sum())
            earlier = max(self.wariness, self.span if self.has_turned else 0)
            self.span = max(10 * cycle, after.sum() if is_first else earlier)
            if is_first or is_small or self.last.sum() == 1 or self.has_turned:
                if not self.wariness:
                    shares = np.array([self.expected, 1 - self.expected])
                    self.counts = shares * min(self.counts.sum(), 2 * cycle)
                self.wariness = self.span
        if is_rare and not is_small and not has_turned:
            self.wariness = 0
        self.has_turned, self.last = has_turned, np.zeros(2)
        return familiarity

    def add(self, y, fit, in_batch, clock):
        """Counts a row, and returns the curvature of the loss of all that are counted."""
        memory = min(self.span, clock.rows) if self.wariness else clock.rows
        self.counts *= min(ratio(memory, self.counts.sum()), 1)
        self.counts += clock.weight * self.pair(y)
        self.last = in_batch * self.last + self.pair(y)
        self.wariness = np.clip(self.wariness - clock.weight, 0, 10 * clock.memory)
        if self.kind is None:
            self.expected = self.counts[0] / self.counts.sum()
            return self.counts.sum()
        self.expected += (fit - self.expected) / np.clip(clock.rows / RECENCY, 1, 100)
        return self.counts.prod() / self.counts.sum()
