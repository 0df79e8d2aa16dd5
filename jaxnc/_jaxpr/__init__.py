"""Reading and rewriting traced functions. Nothing here knows of the method."""
