"""Checks and conversions of arguments, optional imports and safe writing of files."""
