"""A learner and simulated bidders enter.
Each trial's reserves leave, with what they truly earn."""
