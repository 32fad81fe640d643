"""The learners as optax transformations."""
