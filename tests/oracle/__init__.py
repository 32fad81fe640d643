"""The models' rule in plain NumPy, one row at a time. It shares no code with the package.

Read `model.py` first. It goes through a row, and calls the rest:

    scales   what is known of the rows' weights, of each feature and of the target
    terms    the line, the tails, the centres and the labels, and the carry that follows their sum
    counts   the target whose effects multiply
    many     the terms for pairs of labels, and for words
    trees    the trees of splits, and the CTW bettors on them

It differs from the package in one way. Its labels and words live in dictionaries, so none is ever
displaced.
"""

from oracle.model import Oracle

__all__ = ["Oracle"]
