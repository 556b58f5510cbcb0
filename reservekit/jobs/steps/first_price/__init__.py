"""What the first-price commands share.
Their options enter, and a learner, its saved settings and its warnings leave."""
