"""The online models, `regressor` and `classifier`. Imports run one way, down this list.

model.py    the public methods and their checks
running/    rows in, programs, chunks, batches and whole tables
state.py    what passes between calls
layout.py   a model's structure, and the room that it gets
rule/       the parts, and one row: read each term, add, judge, teach each term
room.py     the few shapes in which models are compiled
"""
