"""Load whatever names a policy, and work out the setup that it must run in."""
