"""What is fitted or computed without gradients: climatologies, their penalties, noise and insolation."""
