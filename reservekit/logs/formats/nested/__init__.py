"""Reads formats whose records hold objects and lists, which are JSON and Avro.
Dotted paths such as `bids.price` turn those records into flat columns."""
