"""Floors to start an experiment from, under an assumed response of bidders.
A first-price log enters, and a table leaves, with what it would gain under each response."""
