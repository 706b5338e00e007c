"""From PC-simple's set to one with a certificate. docs/refining.md gives the method."""
