"""Prebid's floors file format, and the limits and quirks of Prebid.js and Prebid Server."""
