"""From a start to a set with a certificate. docs/refining.md gives the method."""
