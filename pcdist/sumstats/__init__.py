"""Selection from published summary statistics, with correlations from a reference panel."""
