"""A log and a policy enter.
What the policy earns leaves, with how sure that is and what to warn of."""
