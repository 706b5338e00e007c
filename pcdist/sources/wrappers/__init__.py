"""Sources and tables that are made of others: joined, masked or transposed."""
