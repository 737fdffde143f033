"""Tables, figures and the HTML page, all from saved records."""
