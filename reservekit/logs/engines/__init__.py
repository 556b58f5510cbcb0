"""Where a log is read. A `LogPlan` and a memory budget enter.
An `AuctionLog` and its counts leave, the same from every engine."""
