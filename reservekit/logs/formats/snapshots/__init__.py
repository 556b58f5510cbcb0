"""The files of a Delta or Iceberg table. A Parquet file as it was written enters.
Its rows leave as the table has them now, under today's columns."""
