"""One row of a model: guess, judge, learn. And a batch of rows whose labels came together."""

import copy
from types import SimpleNamespace

import numpy as np

from oracle.counts import Count
from oracle.floor import Floor
from oracle.many import Pairs, Words
from oracle.scales import Classes, Clock, Columns, Errors, Number, ratio
from oracle.sorting import Sorting
from oracle.terms import Carry, Centres, Gaps, Labels, Line, Tails
from oracle.trees import Quantiles, Trees


class Seen:
    """A row as the terms see it."""

    def __init__(self, numbers, codes, words, columns, clock, span):
        self.numbers, self.codes, self.words, self.clock = numbers, codes, words, clock
        self.values, self.body, self.tail, self.trust = columns.read(numbers)
        self.units, self.span = columns.units, span


class Oracle:
    """A regressor, or a classifier if it has `classes`. The other arguments are as theirs."""

    def __init__(
        self,
        features,
        classes=0,
        *,
        trees,
        depth,
        loss="squared_error",
        categorical=(),
        sparse=False,
        quantiles=(),
        memory=1e6,
        seed=0,
    ):
        self.is_label = np.isin(np.arange(features), categorical)
        self.has_logs = loss == "poisson"
        numbers, labels = (features - len(categorical)) * (1 + self.has_logs), len(categorical)
        self.target = Classes(classes) if classes else Count() if self.has_logs else Number()
        self.clock, self.memory = Clock(), memory
        self.columns = Columns(numbers)

        self.line = Line(self.target.learned_outputs, numbers)
        self.labels = Labels(self.target, labels, numbers) if labels else None
        self.pairs = Pairs(self.target) if labels > 1 else None
        self.words = Words(self.target) if sparse else None
        self.terms = [self.line, *filter(None, [self.labels, self.pairs, self.words])]
        self.terms.append(Gaps(self.target, numbers))
        if not self.has_logs:
            self.terms.append(Centres(classes, numbers) if classes else Tails(numbers))
        self.trees = Trees(self.target, trees, depth, numbers, labels + sparse, seed)
        self.carry = Carry(self.target.outputs)
        self.floor, self.surge, self.wait = Floor(classes, loss), 0, 0
        kinds = range(classes)[-self.target.outputs :] or [None]
        self.sortings = [Sorting(kind) for kind in kinds]
        self.quantiles = Quantiles(quantiles) if quantiles else None

    @property
    def wariness(self):
        return np.array([sorting.wariness for sorting in self.sortings])

    def guess(self, x, words, weight, served=0.0, batch=None):
        """Adds up the terms, the trees and the carry."""
        outputs, clock = self.target.outputs, copy.copy(self.clock)
        clock.tick(weight, 30 if self.target.is_lost else self.memory)
        clock.is_wary = self.wariness > 0
        span = 0 if self.target.is_lost else self.target.width
        numbers = x[~self.is_label]
        if self.has_logs:
            logs = np.log(np.where(numbers > 0, numbers, np.nan))
            numbers = np.column_stack([numbers, logs]).ravel()
        row = Seen(numbers, x[self.is_label], words, self.columns, clock, span)
        cells = self.labels.find(row)[0] if self.labels else []
        effects = [cell.terms[:outputs] for cell in cells]
        effects += [self.words.read(row)[:outputs]] if self.words else []
        seen = np.concatenate([row.values, *effects])
        ways = self.trees.ways(seen)
        trees = self.trees.team.action(ways)
        total = sum(term.read(row) for term in self.terms) + trees

        learned = self.target.link(total)
        fit = learned[:outputs]
        whole = self.target.link(total[:outputs] + self.carry.read(fit))
        if batch:
            whole = fit + batch.served_share * (served - fit) + batch.shock

        guess = SimpleNamespace(row=row, seen=seen, ways=ways, trees=trees, quantiles=None)
        guess.learned, guess.fit, guess.whole = learned, fit, whole
        guess.prediction = self.floor.serve(self.target.prediction(whole))
        guess.baseline = self.floor.baseline
        if self.quantiles:
            guess.typical = self.target.typical_error(learned)
            guess.offsets = self.quantiles.offsets(ways, whole[0], guess.typical)
            wider = self.quantiles.widened(guess.offsets, self.target.fence.errors.known)
            guess.quantiles = np.sort(self.target.quantiles(whole[0], wider))
        return guess

    def play(self, x, words, y, weight=1.0, served=0.0, batch=None, late=False):
        """Guesses a row, learns from it, and returns the guess. `words` maps indices to values."""
        guess = self.guess(x, words, weight, served, batch)
        if np.isnan(y):
            return guess
        row = guess.row
        self.clock = clock = row.clock
        if self.quantiles:
            miss = self.target.miss(y, guess.whole[0])
            miss -= (y == 0 and not getattr(self.target, "signed", False)) * guess.typical
            coins = self.quantiles.coins(miss, guess.offsets)
        errors = self.target.judge(y, guess, self.carry.calm)

        if not batch:
            self.floor.pay(guess.prediction, guess.baseline, y, clock.weight)
            self.floor.close(clock.weight)

        lesson = self.lesson(y, guess, errors, batch, late)
        old_mean = self.columns.mean
        self.columns.add(row.numbers, row.values, row.body, clock)
        lesson.shift, lesson.units = self.columns.mean - old_mean, self.columns.units
        # What the words are in doubt about is noise to the other terms.
        noisy = copy.copy(row)
        noisy.clock = clock.lightened(1 + self.words.doubt(row, errors) if self.words else 1)
        for term in self.terms:
            term.learn(row if term is self.words else noisy, lesson)

        scores = self.trees.scores(guess.ways)
        self.trees.team.learn(guess.ways, (), lesson.kept, lesson.errors, noisy.clock)
        if self.quantiles:
            bounded = Errors(coins, coins, curvature=np.full_like(coins, 0.25))
            bounded.weight = bounded.weight * (guess.typical > 0)
            bounded.span = 30
            self.quantiles.learn(guess.ways, guess.whole[0], coins, bounded, noisy.clock)
            self.quantiles.shocks *= 1 if lesson.late else 0.99
        units = np.zeros(len(guess.seen))
        units[: len(row.values)] = [size.so_far for size in self.columns.sizes]
        self.trees.grow(guess.seen, units, guess.ways, scores, lesson.errors, noisy.clock)

        if not (batch or errors.wild):
            products, push = self.carry.evidence(guess.fit, errors, clock.weight * row.trust)
            if lesson.late:
                self.carry.teach(products, -products @ self.carry.weights, 100 * clock.weight)
            else:
                self.carry.teach(products, push, clock.weight)
        self.carry.keep(guess.fit, errors)
        return guess

    def lesson(self, y, guess, errors, batch, is_alone):
        """What the terms are to learn of a row's errors. It `is_alone` if it is late by itself."""
        clock = guess.row.clock
        pairs = zip(self.sortings, guess.fit, strict=True)
        curvature = np.array([own.add(y, fit, bool(batch), clock) for own, fit in pairs])
        push = clock.weight * errors.of_fit
        if self.floor.classes:
            prior = np.where(clock.is_wary, 0.5, 5)
            rise = push / (np.maximum(curvature - push * errors.of_fit / 2, 0) + prior)
        else:
            rise = clock.is_wary * push / (curvature + clock.weight * errors.excess + 0.5)

        size = min(np.abs(ratio(errors.of_fit, errors.large))[: self.target.outputs].sum(), 1)
        self.wait = max(0.999 * self.wait + (3 * size if is_alone else -size), 0)
        surges = (is_alone or self.wait > 0) & ~clock.is_wary
        withheld = surges * 0.85 * self.surge
        self.surge = surges * (errors.rarity == 0) * (self.surge + errors.of_fit) / 2

        heard, of_fit = copy.copy(errors), errors.of_fit - withheld
        shares = np.where(of_fit > 0, *batch.kept) if batch else np.where(clock.is_wary, 0.25, 1)
        heard.of_fit = np.where(clock.is_wary, shares, 1) * of_fit
        heard.of_line = np.where(clock.is_wary, shares, 1) * (errors.of_line - withheld)
        is_held = is_alone or self.wait > 0 or clock.is_wary.any()
        lesson = SimpleNamespace(y=y, errors=heard, fit=guess.fit, kept=shares * of_fit)
        lesson.late = is_held or bool(batch)
        lesson.rise = lesson.late * rise
        lesson.ceiling = 0 if is_held else batch.ceiling if batch else 1
        return lesson

    def learn_batch(self, X, words, y, weights):
        """Pays the bets on recency on what the rows were served, and then learns the rows."""
        rows = winnings = products = push = sizes = shock = 0
        served, scaled, floor = [], [], copy.deepcopy(self.floor)
        for x, own_words, target, weight in zip(X, words, y, weights, strict=True):
            guess = self.guess(x, own_words, weight)
            clock = guess.row.clock
            errors = copy.deepcopy(self.target).judge(target, guess, self.carry.calm)
            trusted = 0 if errors.wild else clock.weight * guess.row.trust
            evidence = self.carry.evidence(guess.fit, errors, trusted)

            served.append(guess.whole[0])
            floor.pay(guess.prediction, guess.baseline, target, clock.weight)
            rows += clock.weight
            winnings += np.log(self.line.winnings(guess.row, guess.row.body, errors))
            products, push = products + evidence[0], push + evidence[1]
            sizes += clock.weight * np.maximum([errors.of_fit, -errors.of_fit], 0)
            shock += clock.weight * errors.served[0]
            if self.quantiles and not errors.wild:
                scaled.append(ratio(errors.served[0], errors.unit[0] / 2.5))

        before = self.wariness
        is_first = all(sorting.has_one_kind(y) for sorting in self.sortings)
        familiarity = np.array([sorting.open(y, rows, is_first) for sorting in self.sortings])
        if not floor.classes and self.wariness > before:
            self.target.watch.wait = max(self.target.watch.wait, 300)
        floor.close(rows)
        self.floor = floor
        # A model that has yet to see most of its rows has served nothing like what it will serve.
        share = self.clock.rows / (self.clock.rows + rows + 1)
        is_wary = self.wariness > 0
        products, push = share / max(rows, 1) * products, share / max(rows, 1) * push
        if np.any(is_wary):
            self.carry.teach(products, -products @ self.carry.weights, 100 * share)
        else:
            self.carry.teach(products, push, share)
        batch = SimpleNamespace(served_share=share)
        batch.ceiling = np.minimum(self.line.rate * np.clip(np.exp(winnings), 0.5, 2), 1)
        kept = np.where(is_wary, 0.25 * familiarity, 1 - 0.75 * share)
        batch.kept = kept + (1 - kept) * ratio(sizes.min(axis=0), sizes)
        sureness = share * rows / (rows + 10)
        batch.shock = sureness * shock / rows
        if self.quantiles:
            self.quantiles.shock(scaled, sureness)
        for i in mixed_order(len(y)):
            self.play(X[i], words[i], y[i], weights[i], served[i], batch)


def mixed_order(count):
    """A fixed order of so many rows, in which the last one stays last."""

    def key(i):
        bits = (count - 1 - i) * 0x9E3779B1 % 2**32
        return (bits ^ (bits >> 15)) * 0x9E3779B1 % 2**32

    return sorted(range(count), key=key, reverse=True)
