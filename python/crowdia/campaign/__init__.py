"""A whole campaign: the inventory, the order of the stages, and the record of what is done."""
