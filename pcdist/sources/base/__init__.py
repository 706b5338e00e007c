"""What every format gives and what the passes read: sources, tables and data sets."""
