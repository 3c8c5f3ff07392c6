"""From the block sums at one step to averages, with their errors and statuses."""
