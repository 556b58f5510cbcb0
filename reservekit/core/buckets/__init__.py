"""Object stores and HDFS, for the reader and the writer alike. A URL enters.
Listings, byte ranges and upload streams leave, and a failure leaves as one clear error."""
