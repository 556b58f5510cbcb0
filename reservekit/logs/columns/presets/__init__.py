"""One module an ad server, each with a `Preset`, and `choose` to find a log's own.
A `Source` enters, and leaves with its preset and, if its records are nested, as flat rows."""
