"""The paper: the directions, the test (2.1), the curves, the line searches and the presets."""
