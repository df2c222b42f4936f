"""Tables, summary and report."""
