"""What can be learnt from one answer: simulated paths, and the worst case at a state."""
