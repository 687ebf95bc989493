"""Section 5 of Huo and Liu's paper, rerun."""
