"""One module for each auction rule, named after it. `auction_rule.py` says how to add one."""
