"""The self-contained page that `--html` writes."""
