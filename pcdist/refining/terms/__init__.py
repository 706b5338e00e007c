"""Refining terms of any kind, for any family, from their Gram matrices."""
