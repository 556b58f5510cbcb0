"""Where the bytes are. Paths, globs and standard input enter.
Streams of UTF-8 or Parquet leave, with any compression undone."""
