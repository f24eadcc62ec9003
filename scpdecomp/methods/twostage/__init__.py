"""Methods for two-stage problems."""
