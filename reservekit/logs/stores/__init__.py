"""Finds a log's files and opens their bytes, on a disk, in a bucket, in a zip archive,
or in a Delta or Iceberg table."""
