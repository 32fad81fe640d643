"""`rate_free` and its bases. Start reading at `transformation`, and follow a step in `step`."""
