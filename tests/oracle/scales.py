"""What a model knows of the rows' weights, of each feature and of the target."""

import numpy as np

BODY = 5  # The body of a distribution is within this many units of its mean.
RECENCY = 4  # A running mean gives a value this many times its share, so it outgrows a bad start.


def ratio(numerator, denominator):
    """The quotient, or 0 where the denominator is 0."""
    is_known = np.asarray(denominator) > 0
    return np.where(is_known, numerator / np.where(is_known, denominator, 1), 0)


class Clock:
    """Counts the rows, and measures each one's weight against the typical one."""

    def __init__(self, memory):
        self.memory = memory
        self.stamp = 0
        self.rows = 0.0
        self.typical = None

    def tick(self, weight):
        self.typical = self.typical or weight
        relative = weight / self.typical
        growth = (self.rows + relative**2) / (self.rows + relative)
        self.rows = min((self.rows + relative) / growth, self.memory)
        self.typical *= growth
        self.stamp += 1
        self.weight = relative / growth
        self.share = 1 / (self.rows + 1)
        self.heft = max(self.weight / 2, 1)

    def kept_since(self, stamp):
        """The share that is left of a sum which was last touched at `stamp`."""
        return self.memory / (self.memory + self.stamp - stamp)


class Unit:
    """A typical size. It starts as the median of three, and no later size counts as over five."""

    def __init__(self, memory):
        self.memory = memory
        self.sizes = []
        self.known = 0.0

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
        self.last = np.zeros(count)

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
        expected = np.where(edge > 0, edge + np.abs(self.last - self.mean), 0)
        surprise = ratio(np.abs(deviations), expected).max()
        return values, body, deviations - body, 1 / max(surprise, 1)

    def add(self, x, values, body, clock):
        for j, value in enumerate(values):
            self.origins[j].add(x[j])
            if np.isfinite(x[j]) and value != self.last[j]:
                self.sizes[j].add(abs(value - self.mean[j]))
                self.last[j] = value
        share = min(RECENCY * clock.weight / (clock.rows + RECENCY), 1)
        self.mean = self.mean + share * body


class Errors:
    """What a target shows, with an entry for each output. These defaults are a classifier's."""

    def __init__(self, of_fit, served, curvature):
        self.of_fit = self.of_line = of_fit
        self.served = served
        self.weight = self.unit = self.large = np.ones_like(of_fit)
        self.curvature = self.variance = curvature
        self.steepest = 0.25
        self.wild = False


class Classes:
    """A target that is a class. The outputs are logits, and two classes need only one."""

    def __init__(self, classes):
        self.classes = classes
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


class Number:
    """A target that is a number. The outputs are its mean, and the log size of its error."""

    outputs, learned_outputs = 1, 2

    def __init__(self):
        self.origin = Origin()
        self.errors = Unit(30)
        self.distance = 30.0  # The fence stands this many typical errors from the prediction.
        self.last = 0.0
        self.signed = False

    def link(self, outputs):
        return outputs

    def typical_error(self, learned):
        return self.errors.known * np.exp(np.clip(learned[1], -30, 30))

    def floored(self, fit):
        """No prediction is negative until a target has been."""
        return fit if self.signed else max(fit, self.origin.measure(0.0))

    def shown(self, fit):
        value = self.origin.point + fit
        return value if self.signed else np.maximum(value, 0)

    def prediction(self, whole):
        return self.shown(whole[0])

    def judge(self, y, guess, calm):
        target, recent = self.origin.measure(y), self.errors.known
        typical = self.typical_error(guess.learned)
        fit, whole = guess.learned[0], guess.whole[0]
        if y == 0:
            fit, whole = self.floored(fit), self.floored(whole)

        size, reach = abs(target - whole), self.distance * max(typical, recent)
        is_wild = size > reach and abs(target - self.last) > reach
        is_fresh = target != self.last and size > 0
        stopped = np.clip(target, whole - reach, whole + reach) if reach > 0 else target

        is_sized = is_fresh and typical > 0
        log_error = np.clip(np.log(size / typical), -2, 8) if is_sized else 0
        error, served = (0, 0) if is_wild else (stopped - fit, stopped - whole)
        handover = 0 if is_wild else 0.1 * guess.trees[0]
        unit = recent or abs(error)

        errors = Errors(np.array([error, log_error], float), np.array([served]), np.ones(2))
        errors.of_line = errors.of_fit + np.array([handover, 0])
        errors.weight = np.array([0 if is_wild else calm, is_sized], float)
        errors.unit = 2.5 * np.array([unit, 1])
        errors.large = BODY * np.array([max(unit, typical), 1])
        errors.variance = np.full(2, 0.25)
        errors.steepest = 1.0
        errors.wild = is_wild and recent > 0

        if self.origin.is_known:
            is_close = BODY * size > reach > 0
            growth = 0.5 if is_wild else 2 if is_close else 1
            self.distance = np.clip(growth * self.distance, 30, 1e6)
            self.errors.add(size if is_fresh else 0)
            self.last = target
        self.origin.add(y)
        self.signed = self.signed or y < 0
        return errors
