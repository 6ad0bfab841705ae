"""What two or more models share. It imports none of them."""
