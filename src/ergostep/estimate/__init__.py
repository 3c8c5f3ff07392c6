"""From block sums to estimates with error bars."""
