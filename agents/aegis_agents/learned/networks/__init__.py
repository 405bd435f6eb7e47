"""The neural networks, and the policies around them."""
