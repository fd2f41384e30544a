"""What a road says about itself."""
