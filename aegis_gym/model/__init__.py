"""The paper's equations, and a scenario's constants as kernels take them."""
