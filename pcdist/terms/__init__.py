"""What a model is made of: candidates and their terms, families, and their sums over rows."""
