"""The steps of Goessl & Riffeser (2002), and the proof of their errors."""
