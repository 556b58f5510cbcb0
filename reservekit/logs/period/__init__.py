"""`--since`, `--until` and a log's files enter.
The files worth reading leave, with the range of times to keep."""
