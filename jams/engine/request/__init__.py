"""What the user asked for, checked: the options and the functions."""
