"""A store's plots, and the page that holds them all."""
