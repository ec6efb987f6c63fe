"""report.html: one page without scripts or links, drawn from the contents of report.json."""
