"""The type of every report, from which the published JSON Schema is made.

A figure that cannot be computed is None.
"""
