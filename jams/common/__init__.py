"""What every layer uses: checks of arguments, optional imports, arithmetic, rows and types."""
