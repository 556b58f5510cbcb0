"""One folder an ad server. A reserve table enters.
The file that the server reads leaves."""
