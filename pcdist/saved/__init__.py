"""The statistics store: moments on disk, and a ledger of the rows that are in them.

Each of these imports only from those after it: `supply`, `ingest`, `provenance`, `model`,
`format`, `summary`, `detect`.
"""
