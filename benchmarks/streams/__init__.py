"""The streams on which `regressor` and `classifier` are measured, and the peers that they meet."""
