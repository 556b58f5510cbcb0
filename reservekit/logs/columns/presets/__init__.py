"""One module per ad server, each defining a `PRESET`. Put nothing else in this folder.
Modules are found automatically, and `ad_manager.py` becomes `--preset ad-manager`."""
