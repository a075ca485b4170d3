"""What a running node tells about itself: JSON, metrics, the live page and warnings."""
