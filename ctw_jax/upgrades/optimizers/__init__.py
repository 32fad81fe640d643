"""Converts the states of `ctw_adam`, `ctw_soap` and `rate_free`.

table.py    the statistics, which were the numbered rows of one table
bases.py    the covariances and the bases of `ctw_soap`, which were two flat arrays
"""
