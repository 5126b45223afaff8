"""The open model's part of the BUGS programs. Its text is in templates/open."""
