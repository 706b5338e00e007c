"""Changes the rows that a statistics store holds."""
