"""Settings, workflows and public data sets."""
