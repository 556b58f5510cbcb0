"""Clients for S3, Google Cloud Storage, Azure and HDFS, with retries and clear errors."""
