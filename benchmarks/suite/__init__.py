"""The asv suite. Classes whose names start with `Large` take minutes and gigabytes."""
