"""What users call and hold: the entry points, their checks, and the driver of the loop."""
