"""The type of every report and section. Jobs fill them in, and summaries and pages read them.
The published JSON Schema is made from them. A figure that cannot be computed is None."""
