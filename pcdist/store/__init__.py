"""The statistics store: moments on disk, and a ledger of the rows that are in them.

api, watching, supply         what users and `select` call
adding, merging               the changes
inputs, recognise, marks,     which rows of some data are new and wholly written
  unwritten
measure, summary, gaps,       the numbers
  tracking
state, ledger, nodes, folder  the files, as docs/store-format.md defines them
"""
