"""Long studies, driven from the host: every core and device, resumable, with a progress bar."""
