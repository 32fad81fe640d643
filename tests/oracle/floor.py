"""The floor. Unlike the package, it counts its wealth in the units of the loss."""

import numpy as np


class Floor:
    """It serves a prediction on the way from the baseline to the model's own."""

    def __init__(self, classes, loss):
        self.first = 1  # It starts with so many endowments, if the first round left none.
        self.classes, self.is_poisson = classes, loss == "poisson"
        self.total, self.weight, self.rounds = np.zeros(classes or ()), 0.0, 0
        self.ends, self.pardoned = [], 0
        self.wealth = self.endowment

    @property
    def endowment(self):
        low, high = self.ends or (0, 0)
        return 14 if self.classes else 28 * high if self.is_poisson else (high - low) ** 2 / 4

    @property
    def baseline(self):
        if self.classes:
            return (self.total + 0.5) / (self.weight + self.classes / 2)
        mean = self.total / (self.weight or 1)
        return max(mean, 1e-38) if self.is_poisson else mean

    def loss(self, prediction, y):
        if self.classes:
            return -np.log(prediction[int(y)])
        if self.is_poisson:
            return 2 * (prediction - y * np.log(prediction))
        return (prediction - y) ** 2

    def risk(self, own):
        if self.classes:
            return np.abs(np.log(own / self.baseline)).max()
        return self.loss(own, self.baseline) - self.loss(self.baseline, self.baseline)

    def serve(self, own):
        if not self.weight or not self.endowment or self.wealth >= 2 * self.risk(own):
            return own
        gate = self.wealth / (2 * self.risk(own)) if self.wealth > 0 else 0
        return self.baseline + gate * (own - self.baseline)

    def pay(self, prediction, baseline, y, weight):
        self.wealth -= self.endowment
        had_none = not self.endowment
        self.ends = [min([*self.ends, y]), max([*self.ends, y])]
        self.wealth += self.endowment * (self.first if had_none else 1)
        if self.endowment:
            self.wealth += weight * (self.loss(baseline, y) - self.loss(prediction, y))
        self.total = self.total + weight * (np.eye(self.classes)[int(y)] if self.classes else y)
        self.weight += weight

    def close(self, weight):
        self.rounds += 1
        if self.rounds == 1:
            self.first = max(min(weight, 10), 1)
        least = self.endowment / self.rounds
        self.wealth += np.clip(
            (min(weight, 10) if self.rounds == 1 else 1) * least - self.wealth, 0, weight * least
        )
        if self.wealth < 0 and self.rounds >= 1.25 * self.pardoned:
            self.wealth, self.pardoned = least, self.rounds
