"""What can be learnt from one answer: simulations, and its discretisation error."""
