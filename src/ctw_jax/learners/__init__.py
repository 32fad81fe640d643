"""The learners. `base` has what they share; each other module is one family."""
