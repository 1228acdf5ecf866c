"""Models on a moved mesh: their forms pulled back onto the fixed one, and the motion of its vertices."""
