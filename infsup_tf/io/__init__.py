"""Files: the archive, what is stored in it and under which names, and the exports."""
