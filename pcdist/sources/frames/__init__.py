"""Tables whose columns have types: data frames, Parquet, AnnData, Stata, SPSS and SAS."""
