"""From averages at several steps to their limit, order, safe step and budget of errors."""
