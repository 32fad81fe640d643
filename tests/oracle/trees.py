"""The trees of splits, and the CTW bettors on them."""

import statistics

import numpy as np

from oracle.scales import BODY, bracketed, ratio

CANDIDATES = 8


def hashed(*keys):
    odd = bits = 0x9E3779B1
    for key in keys:
        bits = (bits + key) % 2**32
        for shift in (16, 13, 16):
            bits = (bits ^ (bits >> shift)) * odd % 2**32
    return bits ^ (bits >> 16)


def dice(key, *shape):
    """Numbers in [0, 1) that depend only on the key."""
    prime = 2**24 - 3
    return np.reshape([hashed(key, k) % prime / prime for k in range(np.prod(shape))], shape)


class Bettor:
    """One node's bettor for each of some outputs."""

    def __init__(self, outputs, features):
        self.sums = np.zeros((outputs, features))
        self.squares = np.zeros(outputs)
        self.log_beta = np.zeros(outputs)  # These are the log odds that the node is a leaf.

    def bet(self, features):
        return np.clip(self.sums @ features / (self.squares + 12), -0.9, 0.9)


def weighed(bettors, values):
    """CTW's recursion up a way. It returns each node's mixture of its own value and those below."""
    mixtures = [values[-1]]
    for bettor, value in zip(bettors[-2::-1], values[-2::-1], strict=True):
        stop = 1 / (1 + np.exp(-bettor.log_beta))
        mixtures.insert(0, stop * value + (1 - stop) * mixtures[0])
    return mixtures


class Team:
    """The bettors on all trees for some outputs. Each output has one wealth."""

    def __init__(self, outputs, shared, limit):
        self.wealth = np.zeros(outputs)
        self.size = outputs, CANDIDATES + shared + 1
        self.limit = limit

    def on(self, way, shared):
        """Returns the bettors on a way, and the features that each of them sees."""
        bettors = [node.bettors.setdefault(self, Bettor(*self.size)) for node, _ in way]
        return bettors, [np.concatenate([sides, shared, [1]]) for _, sides in way]

    def mean_over(self, ways, shared, value):
        roots = []
        for way in ways:
            bettors, features = self.on(way, shared)
            roots.append(weighed(bettors, list(map(value, bettors, features)))[0])
        return np.mean(roots, axis=0)

    def action(self, ways, shared=()):
        return self.wealth * self.mean_over(ways, shared, Bettor.bet)

    def winnings(self, coin, bet):
        return 1 + np.clip(np.clip(coin, -self.limit, self.limit) * bet, -0.9, 0.9)

    def learn(self, ways, shared, error, errors, clock):
        weight, coin = clock.weight * errors.weight, ratio(error, errors.unit)
        square = weight * (coin**2 + errors.variance) / 2
        bet = self.mean_over(ways, shared, Bettor.bet)
        won = self.winnings(weight * coin, bet)

        # The coin is damped, so that the trees together do not pass the target.
        gain = self.mean_over(ways, shared, lambda bettor, f: f @ f / (bettor.squares + 12))
        reach = errors.weight * errors.curvature * ratio(self.wealth * gain, errors.unit)
        damped = weight * coin / (1 + clock.heft * reach)
        least = 15 * errors.unit / (clock.rows + 1 + 20 * errors.roughness)
        self.wealth = np.maximum(self.wealth * won, least)
        self.wealth /= np.maximum(ratio(self.wealth * np.abs(bet), errors.span), 1)

        for way in ways:
            bettors, features = self.on(way, shared)
            own = [self.winnings(damped, b.bet(f)) for b, f in zip(bettors, features, strict=True)]
            below = [*weighed(bettors, own)[1:], own[-1]]
            for k, (bettor, f) in enumerate(zip(bettors, features, strict=True)):
                kept = clock.kept_since(way[k][0].stamp)
                bettor.log_beta = kept * bettor.log_beta + np.log(own[k] / below[k])
                bettor.sums = kept * bettor.sums + np.outer(damped, f)
                bettor.sums[:, -1] -= clock.is_wary * damped
                bettor.squares = kept * bettor.squares + square * (f @ f)


class Node:
    """A node has a few candidates. Each is a column, and a cut between two of its values."""

    def __init__(self, columns):
        self.columns = columns.copy()
        self.first, self.second = np.zeros((2, CANDIDATES))
        self.has_cut = np.zeros(CANDIDATES, bool)  # Until then, those are the ends of a bracket.
        self.centres = np.zeros(CANDIDATES)
        self.mass = self.waited = self.stamp = 0
        self.split = self.children = None
        self.bettors = {}

    def way(self, x):
        """The nodes from this one down to a leaf, each with the row's side of its candidates."""
        values, cuts = x[self.columns], (self.first + self.second) / 2
        sides = np.clip(
            ratio(3 * (values - cuts), self.has_cut * (self.second - self.first)), -1, 1
        )
        here = [(self, sides - self.centres)]
        if self.split is None:
            return here
        return here + self.children[int(values[self.split] > cuts[self.split])].way(x)

    def visit(self, x, units, sides, mass, draws, clock):
        for k in np.flatnonzero(~self.has_cut):
            value, middle = x[self.columns[k]], (self.first[k] + self.second[k]) / 2
            ends = bracketed(value, middle, units[self.columns[k]])
            if self.stamp and not self.first[k] <= value <= self.second[k]:
                ends = np.sort([middle, np.mean(ends)])
                ends += 0.15 * (2 * draws[:, k] - 1) * np.ptp(ends)
                self.has_cut[k] = True
            self.first[k], self.second[k] = ends
        self.centres += min(clock.weight, 1) / min(self.mass + 4, 300) * sides
        self.mass = clock.kept_since(self.stamp) * self.mass + mass
        self.waited += mass
        self.stamp = clock.stamp

    def review(self, x, units, scores, columns, may_split):
        """Splits on the best candidate if that is far better, and else replaces the worst."""
        self.waited = 0
        present = 0 if self.split is None else scores[self.split]
        if may_split and scores.max() > 10 * present:
            self.split = scores.argmax()
            self.children = [Node(own) for own in columns[1:]]
            for bettor in self.bettors.values():
                bettor.log_beta[:] = 0
            return
        worst = min((k for k in range(CANDIDATES) if k != self.split), key=lambda k: scores[k])
        self.columns[worst] = columns[0, worst]
        column = self.columns[worst]
        self.first[worst], self.second[worst] = bracketed(x[column], 0, units[column])
        self.centres[worst], self.has_cut[worst] = 0, False
        for bettor in self.bettors.values():
            bettor.sums[:, worst] = 0


class Trees:
    """The trees see a row's numbers, and then the effect of each of its labels on each output."""

    def __init__(self, target, trees, depth, numbers, labels, seed):
        self.outputs, self.depth = target.outputs, depth
        self.numbers, self.labels = numbers, labels
        self.seed = hashed(seed) % 2**24
        columns = self.any_column(dice(hashed(self.seed, 0), trees, 2 * CANDIDATES))
        self.roots = [Node(own[:CANDIDATES]) for own in columns]
        self.favourites = columns[:, CANDIDATES:].copy()
        self.team = Team(target.learned_outputs, shared=0, limit=1)

    def any_column(self, draws):
        feature = draws * (self.numbers + self.labels)
        effect = self.numbers + (feature - self.numbers) * self.outputs
        return np.where(feature < self.numbers, feature, effect).astype(int)

    def favoured_column(self, draws):
        """Most draws go to the columns that have lately won reviews."""
        places = (draws / 0.85 * self.favourites.size).astype(int)
        others = self.any_column((draws - 0.85) / (1 - 0.85))
        return np.where(draws < 0.85, self.favourites.take(places, mode="clip"), others)

    def ways(self, x):
        return [root.way(x) for root in self.roots]

    def scores(self, ways):
        """What each candidate on each way has earned so far."""
        bettors = [self.team.on(way, ())[0] for way in ways]
        sums = [[bettor.sums[: self.outputs, :CANDIDATES] for bettor in own] for own in bettors]
        return [np.sum(np.square(own), axis=1) for own in sums]

    def grow(self, x, units, ways, scores, errors, clock):
        """Shows a row to the nodes on its ways, and reviews the first one on each that is due."""
        coins = np.abs(ratio(errors.of_fit, errors.unit))[: self.outputs]
        mass = clock.weight * min(coins.sum() / min(self.outputs, 2), BODY)
        draws = dice(hashed(self.seed, clock.stamp), 6, len(ways), CANDIDATES)
        columns = self.favoured_column(draws[:3])
        for tree, way in enumerate(ways):
            for node, sides in way:
                node.visit(x, units, sides, mass, draws[4:, tree], clock)
            for level, (node, _) in enumerate(way):
                if node.waited >= max(0.1 * node.mass, 1.5):
                    if node.mass > 5:
                        winner = node.columns[scores[tree][level].argmax()]
                        self.favourites[tree, draws[3, tree] < 1 / CANDIDATES] = winner
                    may_split = level < self.depth
                    node.review(x, units, scores[tree][level], columns[:, tree], may_split)
                    break


class Quantiles:
    """Bettors on the same trees move each quantile from where normal noise would have it."""

    def __init__(self, levels):
        self.levels = np.array(levels)
        self.normal = np.array([statistics.NormalDist().inv_cdf(level) for level in levels])
        self.team = Team(len(levels), shared=4, limit=np.inf)
        self.shifts, self.means = np.zeros(len(levels)), np.zeros(64)
        self.shocks = 0.0  # This is the variance that a batch's rows share, in typical errors.

    def sides(self, mean):
        """Where a mean ranks among the last ones."""
        ranks = np.array([0.2, 0.4, 0.6, 0.8])
        return np.clip(10 * (np.mean(self.means < mean) - ranks), -1, 1) - (1 - 2 * ranks)

    def offsets(self, ways, mean, typical_error):
        action = self.team.action(ways, self.sides(mean))
        return typical_error * (1.5 * self.normal + self.shifts + action)

    def widened(self, offsets, usual_error):
        shock = self.normal * usual_error * np.sqrt(max(self.shocks, 0))
        return offsets + np.sign(self.normal) * (np.hypot(offsets, shock) - np.abs(offsets))

    def coins(self, error, offsets):
        return (self.levels - (error < offsets)) / np.sqrt(4 * self.levels * (1 - self.levels))

    def learn(self, ways, mean, coins, errors, clock):
        self.team.learn(ways, self.sides(mean), coins, errors, clock)
        self.shifts += clock.weight * 40 / (clock.rows + 200) * errors.weight * coins
        self.means[clock.stamp % 64] = mean

    def shock(self, errors, sureness):
        """Learns from a batch's served errors, in units of the typical one."""
        shared = sureness * (2 - sureness) * np.mean(errors) ** 2
        self.shocks += sureness * (min(shared, 25) - self.shocks) / 10
