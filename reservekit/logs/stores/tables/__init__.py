"""Delta and Iceberg. A table's folder enters.
The Parquet files of its current snapshot leave, each with what the table says of it."""
