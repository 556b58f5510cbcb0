"""Works out which arm each logged auction was in, and what the auction earned."""
