"""How a method declares itself, and the table of their names."""
