"""The paper's experiment: its grid of learners, and its figures."""
