"""What every layer uses: argument checks, array conversion, precision and atomic files."""
