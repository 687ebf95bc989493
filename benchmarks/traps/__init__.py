"""Seeded problems with known answers, each of a kind on which a small residual can mislead."""
