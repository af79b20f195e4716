"""What every format needs: text, numbers, durations, documents and safe writing."""
