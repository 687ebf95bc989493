"""`solve`: one loop that runs either method against the clock, the estimate and the callbacks."""
