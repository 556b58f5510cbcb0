"""What each command takes. Keywords enter, and checked options leave.
Options that a lower package reads are declared in its own `options.py`, and inherited here."""
