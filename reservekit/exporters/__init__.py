"""One folder for each ad server that floors are exported to. `exporter.py` gives their shape."""
