"""The page, style and scripts of `report.html`."""
