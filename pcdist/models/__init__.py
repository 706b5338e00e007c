"""From a selection to a decision: the choice of alpha, stability, and fitted models."""
