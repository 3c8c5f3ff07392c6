"""A chain stepped on whole arrays. It shares no code with the kernels, which it checks."""
