"""The live first-price experiment, which tests a low and a high floor against a control."""
