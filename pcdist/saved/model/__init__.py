"""Turns the stored sums of terms into what the engine selects from."""
