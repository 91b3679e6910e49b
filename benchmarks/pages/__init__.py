"""One module for each page of results; its ``run()`` returns the page as Markdown."""
