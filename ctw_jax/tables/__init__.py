"""Turns files into columns of numbers, dates and labels. It knows nothing of learning."""
