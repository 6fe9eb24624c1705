"""Files: channels in, results out."""
