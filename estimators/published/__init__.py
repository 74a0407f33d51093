"""Five published methods, and the algebra they share."""
