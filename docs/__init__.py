"""The manual's tools: its generated pages, its examples and its gallery."""
