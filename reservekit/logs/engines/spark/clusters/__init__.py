"""Ways to run work on Spark: RDDs on a classic session, and DataFrames on either kind.
Python functions over numbered parts enter. Their items, or one clear error, leave."""
