"""The MG/OPT cycle, its smoothers and line searches, and the outer loop."""
