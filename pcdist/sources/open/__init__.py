"""Finding out what an input is, and opening it as a data set."""
