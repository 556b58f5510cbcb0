"""Rows that are grouped by their auction key enter.
They leave grouped by auction: without copies, and apart where ids start afresh."""
