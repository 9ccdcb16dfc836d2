"""What puts the pieces together: solve and assemble."""
