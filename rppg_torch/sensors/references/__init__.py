"""What a contact sensor recorded beside a video, and the rates that it shows."""
