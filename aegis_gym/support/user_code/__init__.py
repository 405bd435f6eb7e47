"""Import, trace, copy and recognise the code that a user supplies."""
