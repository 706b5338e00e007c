"""Passes over the rows: how they are planned and run, and one module for each."""
