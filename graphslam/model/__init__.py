"""What a graph is made of: variables, factors, their noise, and the errors of bad input."""
