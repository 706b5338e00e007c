"""Matplotlib figures. Only a call that draws one imports them."""
