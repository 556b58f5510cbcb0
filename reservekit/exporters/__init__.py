"""One folder for each ad server that floors are exported to. See `exporter.py` to add one."""
