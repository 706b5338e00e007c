"""The statistics store: moments on disk, and a ledger of the rows that are in them.

- What users and `select` call: api, watching, supply, results, detect.
- The changes: adding, merging.
- Which rows of some data are new and wholly written: inputs, opening, recognise, marks, unwritten.
- The numbers: measure, summary, gaps, tracking.
- The files, as docs/store-format.md defines them: state, ledger, nodes, folder.
"""
