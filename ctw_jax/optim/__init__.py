"""The optax transformations: `ctw_adam` and `rate_free`, `optimizer`, and `as_optax`."""
