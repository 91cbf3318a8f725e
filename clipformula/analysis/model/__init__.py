"""What is known of each outcome's full model."""
