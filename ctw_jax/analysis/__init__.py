"""Looks at a finished run: its regret, the contexts that it found, and pictures of them."""
