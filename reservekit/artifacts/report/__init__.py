"""A command's typed report enters.
Its JSON, its page, and its figures in words leave."""
