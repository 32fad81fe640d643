"""A target that is never negative. Its first output is the log of its mean."""

import numpy as np

from oracle.scales import BODY, Errors, Number, ratio


class Count(Number):
    """It has the fence, the watch and the range of a number, but works with relative errors."""

    width = 15  # This is the span of the log.

    def __init__(self):
        super().__init__()
        self.base = self.usual = self.weight = 0.0

    def mean(self, fit):
        return self.base * np.exp(np.clip(fit, -30, 30))

    def measure(self, fit):
        return (self.mean(fit) + self.usual) / 2

    def within_reach(self, value):
        low, high = self.ends or (0, 0)
        return np.clip(value, low - 2 * (high - low), high + 2 * (high - low))

    def prediction(self, whole):
        return max(self.within_reach(self.mean(whole[0])), 1e-38)

    def quantiles(self, fit, offsets):
        return np.maximum(self.within_reach(self.mean(fit) + offsets * self.measure(fit)), 0)

    def miss(self, y, fit):
        return ratio(y - self.mean(fit), self.measure(fit))

    def judge(self, y, guess, calm):
        clock, fit, whole = guess.row.clock, guess.learned[0], guess.whole[0]
        recent, typical = self.fence.errors.known, self.typical_error(guess.learned)
        measure = self.measure(whole)
        allowed = max(typical, recent) / min(clock.weight, 1)  # A short exposure varies more.
        stopped, is_wild, is_fresh = self.fence.judge(
            ratio(y, measure), ratio(self.mean(whole), measure), allowed, clock
        )
        stopped = stopped * measure if recent else y

        error = served = 0
        if recent and not is_wild:  # The terms start once the errors have a size.
            error, served = self.miss(stopped, fit), self.miss(stopped, whole)
        is_sized = is_fresh and typical > 0
        log_error = np.clip(np.log(abs(self.miss(y, whole)) / typical), -2, 8) if is_sized else 0
        curvature = ratio(self.mean(fit), self.measure(fit))
        handover = 0 if is_wild else 0.1 * guess.trees[0] * min(curvature, 1)
        least_unit, rarity = self.spikes.caution(error, clock)
        unit = max(recent or abs(error), least_unit)
        self.ends = [min([*self.ends, y]), max([*self.ends, y])]
        if is_fresh and not is_wild:
            rare = self.measure(fit) * self.spikes.weight * self.spikes.mean
            self.watch.add(stopped, stopped - self.mean(fit), clock, rare)
        if self.is_lost:
            self.ends = [y - self.watch.spread / 2, y + self.watch.spread / 2]

        of_fit = np.array([error, log_error], float)
        errors = Errors(of_fit, np.array([served]), np.array([curvature, 1]))
        errors.of_line = of_fit + np.array([handover, 0])
        errors.excess = np.array([error / 2, 0])
        errors.weight = np.array([0 if is_wild else calm, is_sized], float)
        errors.unit = 2.5 * np.array([unit, 1])
        errors.noise, errors.spikiness = errors.unit / 2, self.spikes.weight
        errors.large = BODY * np.array([max(unit, typical), 1])
        errors.span = np.array([self.width, 8])
        errors.variance = np.full(2, 0.25)
        errors.target = np.log((stopped + self.usual) / self.base) if self.base else 0
        errors.steepest = 1.0
        errors.roughness = np.array([errors.noise[0], 0])
        errors.rarity = np.array([rarity, 0])
        errors.wild = is_wild and recent > 0
        errors.is_lost = self.is_lost

        if not errors.wild:  # The usual target is the mean since about 100 that were above 0.
            kept = max(1 - clock.weight / 100 / (1 + self.spikes.spacing), 0) if stopped > 0 else 1
            self.weight = kept * self.weight + clock.weight
            self.usual += clock.weight / self.weight * (stopped - self.usual)
            self.base = self.base if recent else self.usual
        self.spikes = self.spikes.added(error, clock)
        if self.fence.has_jumped and y > 0:  # The fit now stands for this target.
            factor = y / self.mean(fit)
            self.base, self.usual, self.fence.streak = factor * self.base, factor * self.usual, 0
        return errors
