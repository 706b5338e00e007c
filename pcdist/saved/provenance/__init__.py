"""Tells which rows of some data are counted already, and which are not wholly written."""
