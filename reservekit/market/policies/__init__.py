"""Reserve tables and models, which each answer as a `Policy`.
Auctions or rows enter, and their outcomes or reserves leave."""
