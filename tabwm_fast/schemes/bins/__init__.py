"""From a key and a plan to the rule that marks each column, and the report of what moved."""
