"""The files of a statistics store, as docs/store-format.md defines them."""
