"""From calls to the systems that could have made them."""
