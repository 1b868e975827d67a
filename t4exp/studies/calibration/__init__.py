"""What study=calibrate shows and writes."""
