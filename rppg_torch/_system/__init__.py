"""What the machine provides: cores, devices, optional packages, files and a terminal."""
