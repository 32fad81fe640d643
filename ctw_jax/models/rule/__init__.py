"""The rule of the models. `row.py` goes through one row, and docs/model-rule.md states it."""
