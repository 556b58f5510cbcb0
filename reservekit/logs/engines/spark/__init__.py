"""The Spark engine, which runs the local engine's code on executors to turn rows into auctions.
The auctions stay on the executors."""
