"""The paper's algorithm: RMSprop ascent in V and descent in U."""
