"""The evidence for a switch: the patients who made that move, against those who stayed."""
