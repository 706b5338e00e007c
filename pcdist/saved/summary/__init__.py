"""The moments of batches for all responses at once: how they are measured and merged."""
