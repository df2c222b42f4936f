"""What the plots show, and their drawing with Matplotlib. The report draws the same numbers in the browser."""
