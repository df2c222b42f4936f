"""What the stages keep in the nodes, and how each is read."""
