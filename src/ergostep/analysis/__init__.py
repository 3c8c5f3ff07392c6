"""From block sums and evidence to estimates with their statuses, on arrays alone."""
