"""Plans, filter matrices, and how vectors are routed through them."""
