"""The terms of the sum but the trees, and the carry. A `row` is a `Seen` from `model.py`."""

import numpy as np

from oracle.scales import BODY, RECENCY, Unit, ratio, rounded


def bounded(slopes, steps, spans):
    """No step of a feature may move an output by more than its span."""
    steepest = np.where(steps > 0, ratio(spans, steps), np.inf)
    return np.clip(slopes, -steepest, steepest)


def paid(payoffs, payoff, clock, rate):
    """Returns the mean square of a prior's payoffs, and the factor by which it grows."""
    payoffs = payoffs + (payoff**2 - payoffs) / min(clock.rows, 1000)
    return payoffs, np.exp(rate * ratio(payoff, np.sqrt(payoffs * clock.rows)))


class Line:
    """Newton steps on the features' bodies, at a rate that is a bettor's wealth."""

    def __init__(self, outputs, features):
        self.weights = np.zeros((outputs, features + 1))  # The last is the value at the mean.
        self.rate = np.zeros(outputs)
        self.sums = np.zeros((outputs, features + 1))
        self.squares = np.zeros(outputs)
        self.prior, self.payoffs, self.overlap = 1 / max(features, 15), 0.0, 1.0

        # Only the features within a block are taken to be correlated.
        count = -(-features // 16)
        width = -(-features // count)
        self.blocks = [slice(k * width, (k + 1) * width) for k in range(count)]
        self.units = np.zeros(features)
        self.covariance = np.zeros((features, features))
        self.inverse = np.zeros((features, features))

    def read(self, row):
        return self.weights @ np.append(row.body, 1)

    def whitened(self, body):
        features = ratio(body, self.units)
        return np.append(features, 1), np.append(self.inverse @ features, 1)

    def winnings(self, row, body, errors):
        """The bet is that the error points the way in which the line has lately moved."""
        _, duals = self.whitened(body)
        bet = np.clip(4 * self.sums @ duals / (self.squares + 4), -0.9, 0.9)
        return 1 + self.coin(row, errors) * bet

    def coin(self, row, errors):
        return np.clip(row.trust * row.clock.weight * ratio(errors.of_line, errors.large), -1, 1)

    def add_to_covariance(self, row, body, units):
        clock = row.clock
        change = ratio(self.units, units)
        change /= np.maximum(change * np.sqrt(np.diag(self.covariance)) / BODY, 1)
        self.covariance *= np.outer(change, change)
        self.units = units

        features, weight = ratio(body, units), row.trust * clock.weight
        share = weight / (clock.rows + weight)
        self.covariance += share * (np.outer(features, features) - self.covariance)

        turn = self.blocks[clock.stamp % len(self.blocks)]
        block = self.covariance[turn, turn]
        self.ridge = max(clock.share / self.prior, 1e-4)
        self.inverse[turn, turn] = np.linalg.inv(block + self.ridge * np.eye(len(block)))

    def learn(self, row, lesson):
        clock, errors = row.clock, lesson.errors
        body, old_slopes, old_units = (
            row.body - lesson.shift,
            self.weights[:, :-1].copy(),
            self.units,
        )
        self.add_to_covariance(row, body, lesson.units)
        features, duals = self.whitened(body)

        ceiling = np.minimum(np.maximum(20 * clock.share, lesson.ceiling), 1)
        fastest = 1 / (1 + 20 * errors.roughness)
        slopes_share = errors.weight * clock.rows / (clock.rows + 20 * errors.roughness)
        slopes_share /= max(self.overlap, 1)
        ceiling = np.clip(fastest, clock.share, ceiling)
        leverage = max(features @ duals - 1, 0)
        calmest = np.maximum(1 / (1 + errors.rarity), clock.share)
        highest = np.minimum(ceiling, calmest * max(leverage / len(body), 1))
        rate = row.trust * np.clip(self.rate, clock.share, highest)
        excess = clock.weight * errors.oversteep
        reach = (clock.heft + excess) * rate * (1 + slopes_share * leverage)
        push = clock.weight * errors.of_line
        move = rate * push / errors.steepest / (1 + reach)
        steady_rate = np.minimum(25 / (clock.rows + 1000), np.minimum(fastest, calmest))
        steady = steady_rate * push / (clock.heft + steady_rate * excess)

        rise = lesson.rise + np.where(clock.is_wary, 0, move + steady)
        level = self.weights[:, -1] + self.weights[:, :-1] @ lesson.shift + rise
        centre = errors.target * (np.arange(len(level)) == 0)
        self.weights[:, -1] = np.clip(level, centre - errors.span, centre + errors.span)
        self.weights[:, :-1] += np.outer(slopes_share * move, ratio(duals[:-1], lesson.units))
        steps = lesson.units * np.sqrt(self.ridge)
        self.weights[:, :-1] = bounded(self.weights[:, :-1], steps, errors.span[:, None])

        self.rate = np.clip(self.rate * self.winnings(row, body, errors), clock.share, ceiling)
        coin = self.coin(row, errors)
        self.sums = (1 - 1 / 30) * self.sums + np.outer(coin, features)
        self.squares = (1 - 1 / 30) * self.squares + coin**2 * (features @ duals)

        shares = np.array([old_slopes[0, block] @ body[block] for block in self.blocks])
        overlap = shares.sum() ** 2 / (shares @ shares) if shares.any() else 1
        self.overlap += (overlap - self.overlap) / np.clip(clock.rows / RECENCY, 1, 100)
        self.learn_ridge(clock, lesson, (old_slopes * self.units) @ duals[:-1], old_units)

    def learn_ridge(self, clock, lesson, pulls, old_units):
        """The ridge shrinks while what it takes from the slopes would have paid."""
        errors, own = lesson.errors, slice(len(lesson.fit))
        payoffs = ratio(errors.weight * errors.of_fit * self.ridge * pulls, errors.unit**2)
        self.payoffs, factor = paid(self.payoffs, clock.weight * payoffs[own].sum(), clock, 0.6)
        self.prior = np.clip(self.prior * factor, 1 / (clock.rows + 15) / len(self.units), 1 / 15)

        variances, change = np.diag(self.covariance), ratio(old_units, self.units)
        change /= np.clip(change, 1 / (1 + 2 * clock.share), 1 + 2 * clock.share)
        ridge = max(clock.share / self.prior, 1e-4)
        kept = (variances + self.ridge * change**2) / (variances + ridge)
        self.weights[:, :-1] *= np.where(change > 0, kept, 1)


class Tails:
    """Least squares on the part of each feature that lies beyond its body, for up to 32."""

    def __init__(self, features):
        self.slopes, self.sizes, self.largest = np.zeros((3, features))

    def within_reach(self, row):
        reach = 3 * np.maximum(self.largest, BODY * row.units)
        return np.clip(row.tail, -reach, reach)

    def read(self, row):
        return np.array([self.slopes @ self.within_reach(row), 0])

    def learn(self, row, lesson):
        weight = row.clock.weight * lesson.errors.weight[0]
        tail = self.within_reach(row) * (weight > 0)
        grown = np.hypot(0.99 * self.sizes, np.sqrt(weight) * tail)
        self.sizes = np.where(tail != 0, grown, self.sizes)
        scales = np.hypot(self.sizes, BODY * row.units * np.sqrt(1 + lesson.errors.rarity[0] / 25))
        scaled = ratio(tail, scales)
        move = weight * lesson.errors.of_line[0] / max(weight * scaled @ scaled, 1)
        self.slopes = self.slopes + move * ratio(scaled, scales)
        later = np.hypot(
            self.sizes,
            BODY * lesson.units * (row.units > 0) * np.sqrt(1 + lesson.errors.rarity[0] / 25),
        )
        self.slopes *= np.where(later > 0, ratio(scales, later) ** 2, 1)
        self.slopes = bounded(self.slopes, BODY * row.units, lesson.errors.span[0])
        self.largest = np.maximum(self.largest, np.abs(tail))


class Gaps:
    """Newton steps on each number's absence, less its mean."""

    def __init__(self, target, features):
        self.own, self.spare = slice(target.outputs), target.learned_outputs - target.outputs
        self.shares = np.zeros(features)
        self.effects, self.curvature = np.zeros((2, target.outputs, features))
        self.prior, self.payoffs = 0.05, 0.0

    def read(self, row):
        return np.pad(self.effects @ (np.isnan(row.numbers) - self.shares), (0, self.spare))

    def learn(self, row, lesson):
        clock, errors, own = row.clock, lesson.errors, self.own
        weight, is_gap = clock.weight * errors.weight[own], np.isnan(row.numbers)
        push = weight * errors.of_fit[own]
        payoff = ratio(push * self.read(row)[own], errors.unit[own] ** 2).sum()
        self.payoffs, factor = paid(self.payoffs, payoff, clock, 0.2)
        self.prior = np.clip(self.prior * factor, 1e-5, 3)

        self.shares += min(clock.weight / clock.rows, 1) * (is_gap - self.shares)
        features = is_gap - self.shares
        added = np.outer(weight * (errors.curvature + errors.excess)[own], features**2)
        self.curvature = self.curvature * clock.memory / (1 + clock.memory) + added
        rates = 1 / (self.curvature + 1 / self.prior)
        move = push / np.maximum((rates * added).sum(axis=1), 1)
        span = errors.span[own, None]
        self.effects = np.clip(self.effects + move[:, None] * rates * features, -span, span)


class Centres:
    """A class gains logit where a row is near the running mean of that class's rows."""

    def __init__(self, classes, features):
        self.centres = np.zeros((classes, features))
        self.rows = np.zeros(classes)
        self.sizes = [Unit(200) for _ in range(features)]
        crowd = max(features / 16, 1)
        self.weight = 0.3 / np.sqrt(features) / crowd
        self.curvature = self.prior = 10 * crowd**2

    @property
    def units(self):
        return np.array([size.known for size in self.sizes])

    def nearness(self, row):
        distances = np.clip(ratio(row.values - self.centres, self.units), -BODY, BODY)
        logs = -np.sum(distances**2, axis=1) / 2
        sureness = self.rows / (self.rows + 2)
        logits = sureness * (logs - ratio(sureness @ logs, sureness.sum()))
        return np.diff(logits) if len(logits) == 2 else logits

    def read(self, row):
        return self.weight * self.nearness(row)

    def learn(self, row, lesson):
        nearness, fit, weight = self.nearness(row), lesson.fit, row.clock.weight
        push = lesson.kept @ nearness
        expected_square = fit @ nearness**2 - (fit @ nearness) ** 2
        self.curvature -= (self.curvature - self.prior) / 1000
        self.curvature += weight * (expected_square + push**2) / 2
        self.weight = max(self.weight + weight * push / self.curvature, 0)

        own = int(lesson.y)
        away, edge = row.values - self.centres[own], BODY * self.units
        step = np.where((self.rows[own] == 0) | (edge == 0), away, np.clip(away, -edge, edge))
        for size, distance in zip(self.sizes, np.abs(away), strict=True):
            size.add(distance)
        if self.rows[own] == 0:
            step = rounded(step, np.array([size.so_far for size in self.sizes]))
        self.centres[own] += RECENCY * weight / (self.rows[own] + RECENCY * weight) * step
        self.rows[own] = min(self.rows[own] + weight, row.clock.memory)


class Cell:
    """What is known of one label: an effect on each output, and then slopes for the first."""

    def __init__(self, terms):
        self.terms, self.curvature = np.zeros((2, terms))
        self.stamp = 0


class Labels:
    """Newton steps for each label, under a ridge that each column learns."""

    def __init__(self, target, columns, features):
        self.outputs = target.learned_outputs
        self.slopes = min(features, 8) if target.outputs == 1 else 0
        # This is the output that each of a cell's terms belongs to.
        self.owners = np.append(np.arange(self.outputs), np.zeros(self.slopes, int))
        self.cells = {}
        self.first_priors = [0.05] * self.outputs + [0.001] * self.slopes
        self.priors = np.tile(self.first_priors, (columns, 1))
        self.payoffs = np.zeros_like(self.priors)

    def find(self, row):
        """A label that is new, or whose effect is beyond the span, gets an empty cell."""
        cells = []
        for key in enumerate(map(str, row.codes)):
            cell = self.cells.get(key)
            is_sound = cell and abs(cell.terms[0]) <= row.span
            cells.append(cell if is_sound else Cell(len(self.owners)))
        features = np.append(np.ones(self.outputs), ratio(row.body, row.units)[: self.slopes])
        return cells, features

    def by_output(self, values):
        return np.bincount(self.owners, np.sum(values, axis=0))

    def read(self, row):
        cells, features = self.find(row)
        return self.by_output([cell.terms * features for cell in cells])

    def learn(self, row, lesson):
        clock, errors = row.clock, lesson.errors
        cells, features = self.find(row)
        features = rounded(features)
        self.cells.update(zip(enumerate(map(str, row.codes)), cells, strict=True))
        weight = (clock.weight * errors.weight)[self.owners]
        push = weight * errors.of_line[self.owners] * features

        # A prior grows while larger terms would have paid.
        terms = np.array([cell.terms for cell in cells])
        payoff = ratio(push * terms, errors.unit[self.owners] ** 2)
        self.payoffs, factor = paid(self.payoffs, payoff, clock, 0.2)
        self.priors = np.clip(self.priors * factor, 1e-5, 3)
        if errors.is_lost:
            self.priors[:] = self.first_priors

        added = weight * (errors.curvature + errors.excess)[self.owners]
        for cell in cells:
            cell.curvature = clock.kept_since(cell.stamp) * cell.curvature + added
            cell.stamp = clock.stamp
        rates = 1 / (np.array([cell.curvature for cell in cells]) + 1 / self.priors)
        reach = self.by_output(rates * features**2)[self.owners] * added
        for cell, rate in zip(cells, rates, strict=True):
            cell.terms = cell.terms + rate * push / np.maximum(reach, 1)
            cell.terms = np.clip(cell.terms, -errors.span[self.owners], errors.span[self.owners])


class Carry:
    """Recursive least squares on the last error's body, the last target, and that error's tail."""

    def __init__(self, outputs):
        self.error, self.target, self.tail = np.zeros((3, outputs))
        self.weights = np.zeros(3)
        self.products = np.zeros((3, 3))

    @property
    def calm(self):
        """After an error with a tail, the next one is mostly its echo, and should teach little."""
        body, tail = abs(self.error[0]), abs(self.tail[0])
        return (body / (body + tail)) ** 2 if tail else 1.0

    def cues(self, fit):
        return np.column_stack([self.error, self.target - fit, self.tail])

    def read(self, fit):
        return self.cues(fit) @ self.weights

    def evidence(self, fit, errors, weight):
        """Returns the cues' products with each other, and those with the error."""
        unit = errors.unit[0] * np.sqrt(1 + np.sum(ratio(self.cues(fit), errors.unit[0]) ** 2))
        cues = ratio(self.cues(fit), unit)
        error = np.clip(ratio(errors.served, unit), -BODY, BODY)
        return weight * (cues.T * errors.curvature[: len(fit)]) @ cues, weight * error @ cues

    def teach(self, products, push, rows):
        self.products = self.products / (1 + rows / 10_000) + products
        self.weights = self.weights + np.linalg.solve(self.products + 5 * np.eye(3), push)

    def keep(self, fit, errors):
        """Keeps the cues that a row leaves for the next."""
        error = (errors.of_fit / (1 + errors.oversteep))[: len(fit)]
        edge = errors.large[: len(fit)]
        self.error = np.clip(error, -edge, edge)
        self.target = fit + self.error
        self.tail = error - self.error
        self.weights = self.weights * (1 - errors.spikiness / 100)
