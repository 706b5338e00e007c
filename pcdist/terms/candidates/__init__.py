"""The kinds of candidate. Each module turns a `Column` into the terms through which it can act."""
