"""`export-prebid`, which writes a floors file for Prebid.js or Prebid Server."""
