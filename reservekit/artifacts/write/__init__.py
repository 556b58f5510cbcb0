"""Writes output files, on a disk or in a bucket, so that they appear whole or not at all."""
