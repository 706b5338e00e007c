"""Tables, whose columns differ in type: text files, Parquet and data frames."""
