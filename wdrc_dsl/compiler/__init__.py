"""From sympy expressions to a graph of numeric operations, and facts about their structure."""
