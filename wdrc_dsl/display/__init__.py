"""Tables, typeset mathematics and plots."""
