"""All that no action can change, drawn at reset."""
