"""The online learners. Start reading at `base`, and then `betting`, `kt` and `ctw`."""
