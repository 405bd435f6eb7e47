"""Run episodes, in this process or in others, and record them."""
