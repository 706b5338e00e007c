"""The files of a statistics store, as docs/contributing/store-format.md defines them."""
