"""`regressor` and `classifier`, which learn from raw rows. docs/model-rule.md has their rule."""
