"""Check from outside, by what they do, that agents and scenarios are what a report says."""
