"""The online models, `regressor` and `classifier`. Imports run one way, down this list.

model.py   the public methods and their checks
running/   rows in, programs, chunks and batches
state.py   what passes between calls
storage/   named slots, versions and migrations
rule/      one row: read each term, add, judge, teach each term
"""
