"""Converts what earlier releases stored. It knows states only by the names of their fields."""
