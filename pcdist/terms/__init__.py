"""Refining with candidates of several columns, and with responses of any family."""
