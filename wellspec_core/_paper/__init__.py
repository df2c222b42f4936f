"""The method of Schultheiss and Bühlmann (2024)."""
