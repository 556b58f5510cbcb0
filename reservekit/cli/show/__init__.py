"""Tables, reports, progress and messages enter.
Text that is safe on a terminal, and fits it, leaves."""
