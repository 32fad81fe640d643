"""What a model knows of the rows' weights, of each feature and of the target."""

import copy

import numpy as np

BODY = 5  # The body of a distribution is within this many units of its mean.
RECENCY = 4  # A running mean gives a value this many times its share, so it outgrows a bad start.


def ratio(numerator, denominator):
    """The quotient, or 0 where the denominator is 0."""
    is_known = np.asarray(denominator) > 0
    return np.where(is_known, numerator / np.where(is_known, denominator, 1), 0)


def rounded(numbers, units=1):
    """Keeps three binary digits of each number in its unit, if it has one."""
    fractions, powers = np.frexp(ratio(numbers, units))
    return np.where(units > 0, units * np.ldexp(np.round(8 * fractions) / 8, powers), numbers)


def bracketed(values, middles, units):
    """The ends of a bracket that moves from its middle to a value."""
    steps = rounded(values - middles, units)
    ends = middles + steps + np.array([-np.abs(steps), np.abs(steps)]) / 8
    return np.minimum(ends[0], values), np.maximum(ends[1], values)


class Clock:
    """Counts the rows, and measures each one's weight against the typical one."""

    def __init__(self):
        self.stamp = self.count = 0
        self.rows = 0.0  # This is their effective number.
        self.typical = None

    def tick(self, weight, memory):
        self.typical = self.typical or weight
        weight = min(weight, 3 * np.sqrt(self.rows + 1) * self.typical)
        share = RECENCY / (self.count + RECENCY)
        old_mean = self.typical * ratio(self.rows, self.count)
        mean = (1 - share) * old_mean + share * weight
        mean_square = (1 - share) * old_mean * self.typical + share * weight**2

        self.memory = memory
        self.stamp += 1
        self.count = min(self.count + 1, memory)
        self.typical = mean_square / mean
        self.rows = self.count * mean / self.typical
        self.weight = weight / self.typical
        self.share = 1 / (self.rows + 1)
        self.heft = max(self.weight / 2, 1)

    def lightened(self, factor):
        """The same moment for a row that weighs so many times less."""
        clock = copy.copy(self)
        clock.weight /= factor
        clock.heft = max(clock.weight / 2, 1)
        return clock

    def kept_since(self, stamp):
        """The share that is left of a sum which was last touched at `stamp`."""
        return self.memory / (self.memory + self.stamp - stamp)


class Unit:
    """A typical size. It starts as the median of three, and no later size counts as over five."""

    def __init__(self, memory):
        self.memory = memory
        self.sizes = []
        self.known = 0.0

    @property
    def so_far(self):
        return self.known or max(self.sizes, default=0)

    def add(self, size):
        if size == 0:
            return
        self.sizes.append(size)
        if len(self.sizes) == 3:
            self.known = np.median(self.sizes)
        elif len(self.sizes) > 3:
            seen = min(len(self.sizes), self.memory * RECENCY)
            share = RECENCY / (seen + RECENCY - 1)
            self.known += share * (min(size, BODY * self.known) - self.known)


class Origin:
    """The median of the first three values. Until then it is the last, and all distances are 0."""

    def __init__(self):
        self.first = []
        self.point = 0.0

    @property
    def is_known(self):
        return len(self.first) == 3

    def measure(self, value):
        return value - self.point if self.is_known else 0.0

    def add(self, value):
        if np.isfinite(value) and not self.is_known:
            self.first.append(value)
            self.point = np.median(self.first) if self.is_known else value


class Columns:
    """The origin, the mean and the unit of each numeric feature."""

    def __init__(self, count):
        self.origins = [Origin() for _ in range(count)]
        self.sizes = [Unit(200) for _ in range(count)]
        self.mean = np.zeros(count)
        self.last = np.zeros((2, count))  # These are the ends of a bracket.

    @property
    def units(self):
        return np.array([size.known for size in self.sizes])

    def read(self, x):
        """Returns a row's values, their bodies, their tails, and how far the row is trusted."""
        measured = [origin.measure(value) for origin, value in zip(self.origins, x, strict=True)]
        values = np.where(np.isfinite(x), measured, self.mean)
        deviations = values - self.mean
        edge = BODY * self.units
        body = np.clip(deviations, -edge, edge)
        expected = np.where(edge > 0, edge + np.abs(self.last.mean(axis=0) - self.mean), 0)
        surprise = ratio(np.abs(deviations), expected).max()
        return values, body, deviations - body, 1 / max(surprise, 1)

    def add(self, x, values, body, clock):
        for j, value in enumerate(values):
            self.origins[j].add(x[j])
            if np.isfinite(x[j]):
                low, high = self.last[:, j]
                if not low <= value <= high:
                    self.sizes[j].add(abs(value - self.mean[j]))
                self.last[:, j] = bracketed(value, (low + high) / 2, self.sizes[j].so_far)
        share = min(RECENCY * clock.weight / (clock.rows + RECENCY), 1)
        self.mean = self.mean + share * body


class Errors:
    """What a target shows, with an entry for each output. These defaults are a classifier's."""

    def __init__(self, of_fit, served, curvature):
        self.of_fit = self.of_line = of_fit
        self.served = served
        self.weight = self.unit = self.large = self.noise = np.ones_like(of_fit)
        self.excess = np.zeros_like(of_fit)
        self.curvature = self.variance = curvature
        self.target = self.spikiness = 0
        self.steepest, self.roughness, self.rarity = 0.25, 0, 0
        self.span = np.full_like(of_fit, 50)
        self.wild = self.is_lost = False

    @property
    def oversteep(self):
        return np.maximum(self.curvature + self.excess - self.steepest, 0)


class Classes:
    """A target that is a class. The outputs are logits, and two classes need only one."""

    def __init__(self, classes):
        self.classes = classes
        self.is_lost, self.width = False, 50
        self.outputs = self.learned_outputs = 1 if classes == 2 else classes

    def link(self, outputs):
        odds = np.exp(outputs)
        return odds / (1 + odds) if self.classes == 2 else odds / odds.sum()

    def prediction(self, whole):
        shares = np.append(1 - whole, whole) if self.classes == 2 else whole
        return 1e-6 + (1 - self.classes * 1e-6) * shares

    def judge(self, y, guess, calm):
        target = np.eye(self.classes)[int(y)][-self.outputs :]
        curvature = guess.learned * (1 - guess.learned)
        return Errors(target - guess.learned, target - guess.whole, curvature)


class Watch:
    """A model is lost for a while once its errors are far larger than the targets' spread."""

    def __init__(self):
        self.mean = self.spread = self.miss = 0.0
        self.wait = 300
        self.is_lost = False

    def add(self, target, error, clock, rare):
        share = 1 / max(np.sqrt(clock.rows), 30)
        self.spread += share * (abs(target - self.mean) - self.spread)
        self.mean += share * (target - self.mean)
        self.miss += share * (abs(error) - self.miss)
        if self.wait:
            self.wait -= 1
        elif self.miss > 2 * (self.spread + rare):
            self.wait = 500
        self.is_lost = self.wait > 300


class Spikes:
    """Errors that are five times both of their neighbours, and how much of the loss they are."""

    def __init__(self):
        self.last = self.before = self.mean = self.square = self.all_square = self.rows = (
            self.quiet
        ) = 0.0

    def added(self, error, clock):
        new, share = Spikes(), min(clock.weight * clock.share, 1)
        spike = self.last * (self.last > BODY * max(self.before, abs(error)))
        new.last, new.before, new.rows = abs(error), self.last, clock.rows
        new.quiet = 0 if BODY * spike > self.gap * self.mean else self.quiet + clock.weight
        new.mean = self.mean + share * (spike - self.mean)
        new.square = self.square + share * (spike**2 - self.square)
        new.all_square = self.all_square + share * (self.last**2 - self.all_square)
        return new

    @property
    def dominance(self):
        return max(2 * ratio(self.square, self.all_square) - 1, 0)

    @property
    def gap(self):
        return min(ratio(self.square, self.mean**2), 1e30)

    @property
    def weight(self):
        count = ratio(self.rows, self.gap)
        overdue = self.quiet * count / max(self.rows - self.quiet, 1)
        return self.dominance * np.clip(min(count - 1.1, 2 - overdue / 5), 0, 1)

    @property
    def spacing(self):
        return self.weight * self.gap

    def caution(self, error, clock):
        """The least unit and the rarity, whether or not this error turns out to be a spike."""
        ahead = self.added(error, clock).added(0, clock)
        spacing = ahead.dominance * ahead.gap * (BODY * abs(error) > ahead.gap * ahead.mean)
        size = max(self.spacing * self.mean, spacing * ahead.mean)
        return 0.3 * size, 40 * max(self.spacing, spacing)


class Fence:
    """Tells slips, and jumps of the level, from the errors that are to be learned."""

    def __init__(self):
        self.errors = Unit(30)
        self.distance = 30.0  # It stands this many typical errors from the prediction.
        self.last = self.last_error = self.streak = self.jumps = self.stray = 0
        self.has_jumped = False

    def judge(self, target, prediction, typical, clock):
        """Returns the target as far as it gets, whether it is wild, and whether it is news."""
        error, step = target - prediction, abs(target - self.last)
        size, typical = abs(error), max(typical, self.errors.known)
        typical *= max(30 / max(len(self.errors.sizes), 1), 1)
        recurs, is_far = False, BODY * size > self.distance * typical
        if self.streak and is_far and abs(error - self.last_error) < size / BODY:
            self.streak += 1
        else:
            if 0 < self.streak < 6 and BODY * size < abs(self.last_error):
                self.stray = self.last_error
            recurs = (
                self.stray and 1 / 30 < error / self.stray < 30 and size > self.distance * typical
            )
            if recurs and typical:
                self.distance = BODY * size / typical
            self.streak = int(size > self.distance * typical)
        reach = self.distance * typical
        is_waiting = 1 < self.streak <= 6 and self.jumps < 3 and not clock.is_wary[0]
        self.has_jumped = is_waiting and self.streak == 6
        self.jumps = (1 - 1 / 3000) * self.jumps + (self.streak == 6)
        is_slip = size > reach and step > reach and not recurs
        is_fresh = step > 0 and size > 0 and not is_waiting

        if is_slip:
            self.distance = max(self.distance / 2, 30)
        elif BODY * size > reach > 0 and not is_waiting:
            self.distance = min(self.distance * 2, 1e30)
        if is_fresh:
            self.errors.add(size)
        self.last, self.last_error = target, error
        stopped = prediction + np.clip(error, -reach, reach) if reach else target
        return stopped, is_slip or is_waiting, is_fresh


class Number:
    """A target that is a number. The outputs are its mean, and the log size of its error."""

    outputs, learned_outputs = 1, 2

    def __init__(self):
        self.origin, self.fence, self.watch = Origin(), Fence(), Watch()
        self.ends = []  # These are the least and the greatest target.
        self.signed, self.spikes = False, Spikes()

    @property
    def is_lost(self):
        return self.watch.is_lost

    @property
    def width(self):
        return np.ptp(self.ends or [0])

    def link(self, outputs):
        return outputs

    def typical_error(self, learned):
        return self.fence.errors.known * np.exp(np.clip(learned[1], -30, 30))

    def floored(self, fit):
        """No prediction is negative until a target has been."""
        return fit if self.signed else max(fit, self.origin.measure(0.0))

    def shown(self, fit):
        low, high = self.ends or (0, 0)
        value = np.clip(self.origin.point + fit, low - 2 * self.width, high + 2 * self.width)
        return value if self.signed else np.maximum(value, 0)

    def prediction(self, whole):
        return self.shown(whole[0])

    def quantiles(self, fit, offsets):
        return self.shown(self.floored(fit) + np.clip(offsets, -self.width, self.width))

    def miss(self, y, fit):
        """The error as the user got it, in the unit of the quantiles' offsets."""
        return self.origin.measure(y) - self.floored(fit)

    def judge(self, y, guess, calm):
        target, recent = self.origin.measure(y), self.fence.errors.known
        typical = self.typical_error(guess.learned)
        fit, whole = guess.learned[0], guess.whole[0]
        if y == 0:
            fit, whole = self.floored(fit), self.floored(whole)
        stopped, is_wild, is_fresh = self.fence.judge(target, whole, typical, guess.row.clock)

        is_sized = is_fresh and typical > 0
        log_error = np.clip(np.log(abs(target - whole) / typical), -2, 8) if is_sized else 0
        error, served = (0, 0) if is_wild else (stopped - fit, stopped - whole)
        handover = 0 if is_wild else 0.1 * guess.trees[0]
        spikiness = self.spikes.weight
        least_unit, rarity = self.spikes.caution(error, guess.row.clock)
        unit = max(recent or abs(error), least_unit)
        self.ends = [min([*self.ends, y]), max([*self.ends, y])]
        if is_fresh and not is_wild:
            self.watch.add(stopped, error, guess.row.clock, self.spikes.weight * self.spikes.mean)
        self.spikes = self.spikes.added(error, guess.row.clock)
        if self.is_lost:
            self.ends = [y - self.watch.spread / 2, y + self.watch.spread / 2]

        errors = Errors(np.array([error, log_error], float), np.array([served]), np.ones(2))
        errors.of_line = errors.of_fit + np.array([handover, 0])
        errors.weight = np.array([0 if is_wild else calm, is_sized], float)
        errors.unit = 2.5 * np.array([unit, 1])
        errors.noise, errors.spikiness = errors.unit / 2, spikiness
        errors.large = BODY * np.array([max(unit, typical), 1])
        errors.span = np.array([self.width, 8])
        errors.variance = np.full(2, 0.25)
        errors.target = target
        errors.steepest, errors.rarity = 1.0, np.array([rarity, 0])
        errors.wild = is_wild and recent > 0
        errors.is_lost = self.is_lost

        self.origin.add(y)
        self.signed = self.signed or (y < 0 and not errors.wild)
        if self.fence.has_jumped:  # The fit now stands for this target.
            self.origin.point = y - guess.learned[0]
            self.fence.last, self.fence.streak = guess.learned[0], 0
        return errors
