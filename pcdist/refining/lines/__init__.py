"""Refining plain columns, from their correlations and by a factorisation that is updated."""
