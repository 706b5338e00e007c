"""The `pcdist` command: one thin module for each subcommand, which imports its work late."""
