"""Turns a file into series in the order of time. It knows nothing of learning.

Each stage takes the result of the one before.

    reader      a file           to a grid of cells
    shapes      any grid         to one with a row for each time of each series
    schema      that grid        to typed `Columns`
    timeline    those columns    to rows that are `Placed` in their series and in time

`cells` reads numbers and categories, and `time` is the one door to all that concerns dates.
"""
