"""What looks at a scan and changes nothing: its values, axes, gain and slices."""
