"""The engines that read a log, on one machine or on Spark. Both give the same auctions."""
