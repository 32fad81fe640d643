"""How the rule is run: rows in, compiled programs, chunks and batches."""
