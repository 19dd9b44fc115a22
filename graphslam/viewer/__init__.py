"""The page that shows a map in a browser, and the data that it draws."""
