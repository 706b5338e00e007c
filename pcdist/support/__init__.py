"""What every layer may use: array types, compiling, files, escaping, and the one seam."""
