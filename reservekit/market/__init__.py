"""The shared nouns: auctions, policies, who wins and what they pay."""
