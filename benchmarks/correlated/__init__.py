"""Problems in high dimensions whose data has no structure along the axes."""
