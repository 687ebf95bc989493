"""The ridge network, which learns the directions along which u varies. See `network.py`."""
