"""`price`, and the options that every pricing function shares."""
