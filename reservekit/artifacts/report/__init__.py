"""A command's JSON report, and the view of its result that people read."""
