"""The stored form of a model, in this release and in the earlier ones."""
