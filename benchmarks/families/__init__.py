"""Problems with time, the whole space or parameters."""
