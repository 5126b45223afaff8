"""All that exists only for the run folders of earlier releases. A new run needs none of it."""
