"""The parts of reading a table over time: where its data are, and which time each row has."""
