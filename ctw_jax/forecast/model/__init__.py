"""The model of one series, in pure JAX and float64. `step.py` goes through one row in order."""
