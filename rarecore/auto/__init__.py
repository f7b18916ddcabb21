"""The method that chooses among the others, and runs one to a given precision."""
