"""Plays a learner against a loss over a data set, or over a stream of chunks."""
