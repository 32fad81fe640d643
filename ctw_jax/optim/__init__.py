"""The optax transformations: `ctw_adam`, `ctw_soap`, `rate_free`, `optimizer` and `as_optax`."""
