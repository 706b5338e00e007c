"""Where work runs: threads or a Dask cluster, within a memory budget and a time limit."""
