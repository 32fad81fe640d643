"""`ctw_adam` and `rate_free`. Start reading at `transformation`, and follow a step in `step`."""
