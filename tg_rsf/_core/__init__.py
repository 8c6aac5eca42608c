"""The mathematics, on NumPy arrays that the layer above has checked."""
