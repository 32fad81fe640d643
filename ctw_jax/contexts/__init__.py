"""Side information: how a round's context is found, and which statistics it selects."""
