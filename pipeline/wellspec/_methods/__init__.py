"""One object for each method, which holds all that differs between them."""
