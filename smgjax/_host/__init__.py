"""What the machine offers: files, memory and devices."""
