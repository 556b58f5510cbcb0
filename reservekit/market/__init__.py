"""The nouns that the packages above pass to each other: auctions, logs, limits and fits.
Auctions and reserves enter the rules, and who wins and what they pay leaves."""
