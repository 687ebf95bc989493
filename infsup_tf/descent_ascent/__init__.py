"""The paper's method: RMSprop ascent in V and descent in U. Read `algorithm.py` first."""
