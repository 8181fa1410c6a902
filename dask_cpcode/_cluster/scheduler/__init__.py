"""What runs on the scheduler: it places pieces, and repairs them."""
