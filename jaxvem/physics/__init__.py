"""What the user states: equations, boundary conditions and fields."""
