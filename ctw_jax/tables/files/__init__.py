"""The steps from the bytes of a file to rows of cells. `tables.reader` takes them in order."""
