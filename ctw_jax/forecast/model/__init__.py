"""The model of one series, in pure JAX and float64. `stages.py` follows a row through it."""
