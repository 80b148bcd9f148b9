"""What goes to each kernel and comes back."""
