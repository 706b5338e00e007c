"""What the public functions return: plain data, which `report` shows."""
