"""From a table's sample and the user's choices to a plan. It needs no key."""
