"""The equation and its conditions as rows at points, which every solver consumes."""
