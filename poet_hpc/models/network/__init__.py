"""The U-Net transformer itself. It sees standardised images, and knows nothing of weather or dates."""
