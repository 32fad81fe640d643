"""A mixture of CTW trees under the absolute loss, as a plain compiled loop: the speed to meet."""

import math

import numba
import numpy as np


@numba.njit(inline="always")
def row(level: int, history: int) -> int:
    return (1 << level) | (history & ((1 << level) - 1))


@numba.njit
def forest_losses(
    x: np.ndarray, y: np.ndarray, depth: int, axes: np.ndarray, wealth: float
) -> np.ndarray:
    """Each round's loss, with one tree for each of `axes`."""
    trees, dim = len(axes), x.shape[1]
    sums = np.zeros((trees, 2 << depth, dim))
    visits, log_beta = np.zeros(sums.shape[:2]), np.zeros(sums.shape[:2])
    log_gammas = np.full(sums.shape[:2], math.log(math.pi))  # of a node's potential, as last left
    histories, posterior = np.zeros(trees, np.int64), np.full(trees, 1 / trees)
    stops, losses = np.ones((trees, depth + 1)), np.empty(len(y))

    for t in range(len(y)):
        bet = 0.0  # along x[t], which is all that the forecast and the wealth need
        for tree in range(trees):
            reach = posterior[tree]
            for level in range(depth + 1):
                node = row(level, histories[tree])
                if level < depth:
                    stops[tree, level] = 1 / (1 + math.exp(-log_beta[tree, node]))
                along = 0.0
                for i in range(dim):
                    along += sums[tree, node, i] * x[t, i]
                bet += reach * stops[tree, level] * along / (visits[tree, node] + 1)
                reach *= 1 - stops[tree, level]
        error = wealth * bet - y[t]
        losses[t], sign = abs(error), 1.0 if error < 0 else -1.0
        wealth *= 1 + sign * bet

        total = 0.0
        for tree in range(trees):
            below = 1.0
            for level in range(depth, -1, -1):
                node, square = row(level, histories[tree]), 0.0
                for i in range(dim):
                    sums[tree, node, i] += sign * x[t, i]
                    square += sums[tree, node, i] ** 2
                visits[tree, node] += 1
                n, length = visits[tree, node], math.sqrt(square)
                gammas = math.lgamma((n + length + 1) / 2) + math.lgamma((n - length + 1) / 2)
                own = 2 / n * math.exp(gammas - log_gammas[tree, node])
                log_gammas[tree, node] = gammas
                if level < depth:
                    log_beta[tree, node] += math.log(own / below)
                below += stops[tree, level] * (own - below)
            posterior[tree] *= below
            total += posterior[tree]
            histories[tree] = row(depth, 2 * histories[tree] + (sign * x[t, axes[tree]] > 0))
        for tree in range(trees):
            posterior[tree] = max(posterior[tree] / total, 1e-300)
    return losses
