"""The matrices M ≈ inverse(H) behind one protocol, and the automatic choice among them."""
