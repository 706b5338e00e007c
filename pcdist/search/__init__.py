"""PC-simple on correlations: for each column and order, a witness or a proof that none exists."""
