"""The constants of the models' rule. Those of its bets and splits stand beside their code."""

OUTLIER = 5  # A feature or an error is cut back to this many of its units.
SHORT = 30  # Units, and the bettor on the line's rate, remember about this many rows.
LONG = 10_000  # All else remembers about this many, so that a model never stops learning.
BLOCK = 16  # The line knows the correlations within blocks of at most this many features.
RIDGE = 10  # It acts as if it had also seen this many rows in which no feature mattered.
BOLDNESS = 4  # The bettor on its rate bets this many times what a node would.
OWN = 0.1  # This much of its coin is the line's own error, so that no trend is left to the trees.
CLOSE = 0.5  # A feature within this many units of a node's centre is partly on each side of it.
STAKE = 10  # After n rows, the trees together have a wealth of at least this many units over n.
LEAST_PROBABILITY = 1e-6  # With this much for each class, no probability rounds to 0 or 1.
