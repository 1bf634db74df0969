"""The paper's loop, and the optimizer around it."""
