"""What a cell or a column's name means, but for dates, which `tables.time` reads."""
