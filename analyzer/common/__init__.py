"""What two models or more truly share. It stands below all of them."""
