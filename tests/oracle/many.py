"""The terms for pairs of labels and for words. A `row` is a `Seen` from `model.py`."""

import copy
import itertools
from types import SimpleNamespace

import numpy as np

from oracle.scales import BODY, ratio
from oracle.terms import paid
from oracle.trees import dice, hashed


class Pairs:
    """Each label has 8 factors for each output. A gate serves as much as least squares would."""

    def __init__(self, target):
        self.outputs, self.spare = target.outputs, target.learned_outputs - target.outputs
        self.cells = {}
        self.payoff = self.power = 0.0

    @property
    def gate(self):
        return np.clip(self.payoff / (self.power + 1), 0, 1)

    def find(self, row):
        """A label that is new, or whose factors are beyond the span, gets an empty cell."""
        cells = {}
        for column, code in enumerate(row.codes):
            key = (0, 0, 0, column + 1) if np.isnan(code) else (int(code), 0, 2**21, column + 1)
            cell = self.cells.get(key)
            if not cell or abs(cell.factors[0, 0]) > np.sqrt(row.span):
                cell = SimpleNamespace(factors=np.zeros((self.outputs, 8)), evidence=0, stamp=0)
            cells[key] = cell
        return cells

    def products(self, cells):
        pairs = itertools.combinations(cells.values(), 2)
        return sum(a.factors * b.factors for a, b in pairs).sum(axis=1) / np.sqrt(len(cells) - 1)

    def read(self, row):
        return np.pad(self.gate * self.products(self.find(row)), (0, self.spare))

    def learn(self, row, lesson):
        clock, errors, own = row.clock, lesson.errors, slice(self.outputs)
        weight, noise = clock.weight * errors.weight[own], errors.noise[own]
        curvature, cells = errors.curvature[own], self.find(row)
        products = self.products(cells)
        without = errors.of_fit[own] + curvature * self.gate * products
        ungated = ratio(without - curvature * products, noise)

        left, offered = np.clip(ratio([without, products], noise), -BODY, BODY)
        self.payoff += weight @ (left * offered) - self.payoff / 3000
        self.power += weight @ (curvature * offered**2) - self.power / 3000

        unit = np.sqrt(noise)[:, None]
        for key, cell in cells.items():
            if not cell.factors.any():
                cell.factors = unit * 0.1 * (2 * dice(hashed(*key), self.outputs, 8) - 1)
            cell.evidence *= clock.kept_since(cell.stamp)
        total, reach = sum(cell.factors for cell in cells.values()), 1
        for cell in cells.values():
            cell.slopes = ratio(total - cell.factors, unit) / np.sqrt(len(cells) - 1)
            cell.added = weight * (curvature + errors.excess[own]) * np.sum(cell.slopes**2, axis=1)
            reach += 3 * cell.added / (cell.evidence + 1)
        largest = np.sqrt(errors.span[own, None])
        for cell in cells.values():
            step = weight * ungated / reach / (cell.evidence + 1)
            moved = cell.factors + unit * step[:, None] * cell.slopes
            cell.factors = np.clip(moved, -largest, largest)
            cell.evidence += np.minimum(cell.added / 8, BODY**2)
            cell.stamp = clock.stamp
        self.cells.update(cells)


class Words:
    """A slope for each word, with Newton steps under one ridge, which it learns."""

    def __init__(self, target):
        self.outputs, self.spare = target.outputs, target.learned_outputs - target.outputs
        self.entries = {}
        self.prior, self.payoffs = 0.3, 0.0
        self.most = 1e6 if self.spare else 3  # Only a regressor has a spare output.

    def find(self, row):
        """Returns a copy of each word's entry, with its size moved toward its value, and that."""
        found = {}
        for index, value in row.words.items():
            if not value:
                continue
            entry = copy.copy(self.entries.get(index))
            if not entry or abs(entry.slopes[0]) * entry.size > 2 * row.span:
                zeros = np.zeros(self.outputs)
                entry = SimpleNamespace(
                    slopes=zeros, curvature=zeros, size=abs(value), rows=0, stamp=0
                )
            growth = (abs(value) / entry.size) ** (4 / (entry.rows + 4))
            kept = (self.prior * entry.curvature + 1) / (self.prior * entry.curvature + growth**2)
            entry.slopes = entry.slopes * np.minimum(kept, 1)
            entry.size, entry.curvature = growth * entry.size, entry.curvature / growth**2
            found[index] = entry, value
        return found

    def doubt(self, row, errors):
        """The variance of the words' effect, over that of the noise."""
        found = self.find(row).values()
        variances = (
            (x / entry.size) ** 2 / (entry.curvature + 1 / self.prior) for entry, x in found
        )
        return np.max(errors.curvature[: self.outputs] * sum(variances))

    def read(self, row):
        effects = (entry.slopes * value for entry, value in self.find(row).values())
        return np.pad(sum(effects, np.zeros(self.outputs)), (0, self.spare))

    def learn(self, row, lesson):
        clock, errors, own = row.clock, lesson.errors, slice(self.outputs)
        weight, found = clock.weight * errors.weight[own], self.find(row)
        push = weight * errors.of_fit[own]
        payoff = ratio(push * self.read(row)[own], errors.unit[own] ** 2).sum()
        self.payoffs, factor = paid(self.payoffs, payoff, clock, 0.6)
        self.prior = 0.3 if errors.is_lost else np.clip(self.prior * factor, 0.02, self.most)

        added, leverage = weight * (errors.curvature + errors.excess)[own], 0
        for entry, value in found.values():
            entry.curvature *= clock.kept_since(entry.stamp)
            excess = np.maximum(ratio(entry.curvature, entry.rows * errors.steepest), 1)
            entry.curvature /= excess ** (2 / (entry.rows + 3))
            entry.rows = entry.rows * clock.kept_since(entry.stamp) + clock.weight
            entry.rate = 1 / (entry.curvature + 1 / self.prior)
            leverage += entry.rate * (value / entry.size) ** 2
        damping = 1 + added * leverage
        move = push / np.maximum(damping, ratio(leverage * abs(push), errors.span[own]))
        for index, (entry, value) in found.items():
            feature, steepest = value / entry.size, errors.span[own] / entry.size
            moved = entry.slopes + entry.rate * feature * move / entry.size
            entry.slopes = np.clip(moved, -steepest, steepest)
            entry.curvature += added * feature**2 / (damping - added * entry.rate * feature**2)
            entry.stamp = clock.stamp
            self.entries[index] = entry
