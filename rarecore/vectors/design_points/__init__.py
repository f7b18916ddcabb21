"""Methods that start from the most likely points of an event: FORM, SORM and line sampling."""
