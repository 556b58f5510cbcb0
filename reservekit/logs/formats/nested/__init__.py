"""Formats whose records hold objects and lists: JSON in its framings, and Avro.
Records enter, and the flat columns that dotted paths name leave."""
