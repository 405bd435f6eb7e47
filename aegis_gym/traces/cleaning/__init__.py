"""Turn parsed columns into recordings, in physical units and without long gaps."""
