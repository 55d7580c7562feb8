"""The two trunks and the head. They see standardised images, and know nothing of weather or dates."""
