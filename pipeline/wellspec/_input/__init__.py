"""What an input holds, and the decisions about it."""
