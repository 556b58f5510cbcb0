"""The experiment of `tune-fpa`, which serves a low and a high floor (*probes*) and a control."""
