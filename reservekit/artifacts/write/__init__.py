"""Bytes and cells enter.
Files leave whole or not at all, and safe to open in a spreadsheet."""
